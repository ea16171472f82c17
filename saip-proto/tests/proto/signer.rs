use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use saip_proto::{
    Algorithm, Context, Header, KeyClaim, KeyProof, PrivateKey, Record, Secret, SecretFile, Signature, Signer, Stamp,
    Token, VerifyError, VerifyingKey,
};
use serde_json::Value;

#[test]
fn the_signer_reproduces_every_valid_vector() {
    let vectors: Value = serde_json::from_str(include_str!("../vectors/saip.json")).unwrap();
    let keys = ["master", "one_time", "other"]
        .map(|name| vectors["test_seeds"][name].as_str().unwrap().parse::<PrivateKey>().unwrap());
    let is_valid = |case: &&Value| case["result"] == "pass" || case["result"] == "self_asserted";
    let cases: Vec<_> = vectors["cases"].as_array().unwrap().iter().filter(is_valid).collect();
    assert!(cases.len() > 15);
    for case in cases {
        let (name, request) = (&case["name"], &case["request"]);
        let header = Header::parse(case["header"].as_str().unwrap().as_bytes()).unwrap();
        let context = match request["helo"].as_str() {
            Some(helo) => Context::Smtp { helo },
            None => Context::Http {
                method: request["method"].as_str().unwrap(),
                target: request["target"].as_str().unwrap(),
            },
        };
        let texts = case["dns"].as_object().unwrap().values().flat_map(|texts| texts.as_array().unwrap());
        let record = texts.filter_map(|text| Record::parse(text.as_str()?.as_bytes())?.ok()).next().unwrap_or_default();
        let token = header.token.map(|text| Token::parse(text).unwrap());
        let stamp = Stamp::new(header.ts, header.nonce).unwrap();
        let signer = Signer::new(header.id, &stamp, context)
            .letter(record.letter.as_ref())
            .mac(record.mac)
            .token(token.as_ref());
        let secret = case["secret"].as_str().map(|text| text.parse::<SecretFile>().unwrap().secret);
        let signed = match (secret, header.key) {
            (Some(secret), _) if case["rolling"] == true => {
                let number = header.sequence.or_else(|| name.as_str()?.rsplit(' ').next()?.parse().ok()).unwrap();
                let algorithm = if matches!(header.signature, Signature::Ed25519(_)) {
                    Algorithm::Ed25519
                } else {
                    Algorithm::HmacSha256
                };
                let signer = signer.sequence(header.sequence).telemetry(case["metadata"].as_str());
                signer.with_rolling_key(secret.rolling_key(header.id, number), algorithm)
            }
            (Some(secret), _) => signer.with_secret(&secret),
            (None, KeyClaim::None) => signer.with_key(&keys[0], KeyProof::Published),
            (None, KeyClaim::OneTime { .. }) => signer.with_key(&keys[0], KeyProof::OneTime(&keys[1])),
            (None, KeyClaim::Presented(public)) => {
                signer.with_key(keys.iter().find(|key| key.public_key() == public).unwrap(), KeyProof::InHeader)
            }
        };
        // Some vectors spell the same header in another way.
        assert_eq!(Header::parse(signed.as_bytes()).as_ref(), Ok(&header), "{name}");
        assert_eq!(header.signed_string(context), case["signed"], "{name}");
        if let Some(token) = token {
            assert_eq!(token.delegation().sign(&keys[0]), Ok(token), "{name}");
        }
    }
}

#[test]
fn a_phase_of_any_protocol_is_signed_and_verified() {
    let (key, secret) = (PrivateKey::from_seed(&[7; 32]), Secret::from_bytes(&[8; 32]).unwrap());
    let (id, stamp) = (saip_proto::AgentId::parse("a.b.c").unwrap(), Stamp::new(1000, "12345678").unwrap());
    let (connect, public, rolling) = (Context::Phase("CONNECT"), key.public_key(), secret.rolling_key(id, 3));
    let signer = Signer::new(id, &stamp, connect);
    for (value, key) in [
        (signer.with_key(&key, KeyProof::Published), VerifyingKey::Public(&public)),
        (signer.with_key(&key, KeyProof::OneTime(&PrivateKey::from_seed(&[9; 32]))), VerifyingKey::Public(&public)),
        (signer.with_secret(&secret), VerifyingKey::Secret(&secret)),
        (signer.with_rolling_key(secret.rolling_key(id, 3), Algorithm::Ed25519), VerifyingKey::Rolling(&rolling)),
        (signer.with_rolling_key(secret.rolling_key(id, 3), Algorithm::HmacSha256), VerifyingKey::Rolling(&rolling)),
    ] {
        let header = Header::parse(value.as_bytes()).unwrap();
        assert_eq!(header.signed_string(connect), "id=a.b.c;ts=1000;nonce=12345678;phase=CONNECT");
        assert_eq!([1300, 1301].map(|now| header.verify(key, connect, now)), [Ok(()), Err(VerifyError::Time)]);
        assert!(header.verify(key, Context::Phase("AUTH"), 1000).is_err());
        assert!(header.telemetry.is_none());
    }
    let text = format!("{secret:?} {rolling:?} {key:?}");
    assert!(!text.contains(&URL_SAFE_NO_PAD.encode([7; 32])) && !text.contains("8, 8"), "{text}");
}
