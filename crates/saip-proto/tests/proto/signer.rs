use saip_proto::{Context, Header, KeyProof, PrivateKey, Stamp};
use serde_json::Value;

#[test]
fn the_signer_reproduces_the_vectors() {
    let vectors: Value = serde_json::from_str(include_str!("../vectors/saip.json")).unwrap();
    let key = |name: &str| vectors["test_seeds"][name].as_str().unwrap().parse::<PrivateKey>().unwrap();
    let one_time = key("one_time");
    for (name, proof) in [
        ("vendor key", KeyProof::Published),
        ("vendor spelled as its domain", KeyProof::Published),
        ("undecoded target", KeyProof::Published),
        ("pk that is published", KeyProof::InHeader),
        ("rcert", KeyProof::OneTime(&one_time)),
    ] {
        let case = vectors["cases"].as_array().unwrap().iter().find(|case| case["name"] == name).unwrap();
        let [expected, method, target] = [&case["header"], &case["request"]["method"], &case["request"]["target"]]
            .map(|text| text.as_str().unwrap());
        let header = Header::parse(expected.as_bytes()).unwrap();
        let (stamp, context) = (Stamp::new(header.ts, header.nonce).unwrap(), Context::Http { method, target });
        assert_eq!(saip_proto::sign(&key("master"), header.id, &stamp, context, proof), expected, "{name}");
        assert_eq!(header.signed_string(context), case["signed"], "{name}");
    }
}
