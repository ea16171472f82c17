//! The `SAIP` header against a second reader, and round trips of `SAIP-Key-Version` and `SAIP-Self-Report`.

use std::collections::BTreeMap;

use saip_proto::{
    Algorithm, Breach, Context, Delegate, Delegation, Header, KeyClaim, KeyProof, MacBinding, Record, Rotation, Secret,
    SelfReport, Signature, Signer, SigningKey, Stamp, Violation,
};

use crate::reference::{binary, decimal, is_word, public_key};
use crate::signing::{HashKey, NOW, id, key, stamp};

const REQUEST: Context<'_> = Context::Http { method: "GET", target: "/data?page=2" };

type Parameters<'a> = BTreeMap<&'a str, &'a [u8]>;

/// The input is a header's value.
pub fn check(input: &[u8]) -> bool {
    saip(input) | rotation(input) | self_report(input)
}

fn saip(input: &[u8]) -> bool {
    let (parsed, expected) = (Header::parse(input), parameters(input).filter(is_valid));
    assert_eq!(parsed.is_ok(), expected.is_some(), "{parsed:?}");
    let (header, expected) = match parsed {
        Ok(header) => (header, expected.unwrap()),
        Err(error) => {
            assert!(!error.to_string().contains(char::is_control), "{error:?} cannot go into a response");
            return false;
        }
    };
    let bytes = |name| expected.get(name).map(|value| binary(value).unwrap());
    let key = |name| expected.get(name).map(|value| public_key(value).unwrap());
    assert_eq!(header.id.as_str().as_bytes(), expected["id"]);
    assert_eq!(header.id.subject().to_string(), header.id.as_str());
    assert_eq!(Some(header.ts), decimal(expected["ts"]));
    assert_eq!(header.sequence, expected.get("seq").and_then(|value| decimal(value)));
    assert_eq!(header.token, expected.get("dt").copied());
    assert_eq!(header.telemetry.map(Vec::from), bytes("tm"));
    assert_eq!(header.letter_hash.map(Vec::from), bytes("aloi-hash"));
    assert_eq!(header.mac_proof.map(Vec::from), bytes("mac_proof"));
    assert_eq!(header.mac.map(|mac| mac.to_string().into()), expected.get("mac").map(|mac| mac.to_ascii_uppercase()));
    match header.signature {
        Signature::Ed25519(signature) => assert_eq!(Some(signature.into()), bytes("sig")),
        Signature::HmacSha256(tag) => assert_eq!(Some(tag.into()), bytes("sig")),
        other => panic!("the second reader does not know {other:?}"),
    }
    match header.key {
        KeyClaim::None => assert_eq!((key("pk"), key("rpk")), (None, None)),
        KeyClaim::Presented(presented) => assert_eq!(Some(*presented.as_bytes()), key("pk")),
        KeyClaim::OneTime { key: one_time, certificate } => {
            assert_eq!((Some(*one_time.as_bytes()), Some(certificate.into())), (key("rpk"), bytes("rcert")));
        }
    }
    let text = |name| String::from_utf8_lossy(expected[name]);
    let mut signed =
        format!("id={};ts={};nonce={};method=GET;path=/data?page=2", text("id"), text("ts"), text("nonce"));
    signed.extend(header.letter_hash.map(|_| format!(";aloi-hash={}", text("aloi-hash"))));
    assert_eq!(header.signed_string(REQUEST), signed);

    // Whatever id and stamp can be read can be signed, and the verifier then checks the bytes that were signed.
    let stamp = Stamp::new(header.ts, header.nonce).unwrap();
    let written = Signer::new(header.id, &stamp, REQUEST).with_key(&HashKey, KeyProof::Published);
    let again = Header::parse(written.as_bytes()).unwrap();
    assert_eq!((again.id, again.ts, again.nonce), (header.id, header.ts, header.nonce));
    assert_eq!(again.signature, Signature::Ed25519(HashKey.sign(again.signed_string(REQUEST).as_bytes())));
    true
}

/// Values hold no quotes, so splitting at them gives separators and values in turn.
fn parameters(input: &[u8]) -> Option<Parameters<'_>> {
    const KNOWN: &str = "id alg ts nonce sig pk rpk rcert aloi-hash tm mac_proof mac seq dt";
    let pieces: Vec<_> = input.split(|byte| *byte == b'"').collect();
    let (pairs, [end]) = pieces.as_chunks::<2>() else { return None };
    let mut known = Parameters::new();
    for (place, [before, value]) in pairs.iter().enumerate() {
        let before = str::from_utf8(before).ok()?.trim_start_matches([' ', '\t']);
        let name = if place == 0 { before } else { before.strip_prefix(';')? }.trim_start_matches([' ', '\t']);
        let name = name.strip_suffix('=').filter(|name| is_word(name.as_bytes(), 1..=4096, b"!#$%&'*+-.^_`|~"))?;
        if KNOWN.split(' ').any(|known| known == name) && known.insert(name, value).is_some() {
            return None;
        }
    }
    (input.len() <= 4096 && matches!(str::from_utf8(end).ok()?.trim_matches([' ', '\t']), "" | ";")).then_some(known)
}

fn is_valid(parameters: &Parameters<'_>) -> bool {
    let has = |name: &&str| parameters.contains_key(name);
    let decodes_to = |value: &[u8], len| binary(value).is_some_and(|bytes| bytes.len() == len);
    let is_label = |label: &[u8]| is_word(label, 1..=128, b"_-") && !label.iter().any(u8::is_ascii_uppercase);
    let is_valid = |(name, value): (&&str, &&'_ [u8])| match *name {
        "id" => value.len() <= 128 && value.split(|byte| *byte == b'.').all(is_label),
        "alg" => *value == b"ed25519" || *value == b"hmac-sha256",
        "ts" | "seq" => decimal(value).is_some(),
        "nonce" => is_word(value, 8..=128, b"+/=._~-"),
        "sig" => decodes_to(value, if parameters["alg"] == b"ed25519" { 64 } else { 32 }),
        "pk" | "rpk" => public_key(value).is_some(),
        "rcert" | "mac_proof" => decodes_to(value, 64),
        "aloi-hash" | "tm" => decodes_to(value, 32),
        "mac" => {
            let fits =
                |(place, byte): (usize, &u8)| if place % 3 == 2 { *byte == b':' } else { byte.is_ascii_hexdigit() };
            value.len() == 17 && value.iter().enumerate().all(fits)
        }
        _ => true,
    };
    ["id", "alg", "ts", "nonce", "sig"].iter().all(has)
        && matches!(["pk", "rpk", "rcert"].each_ref().map(has), [_, false, false] | [false, true, true])
        && parameters.iter().all(is_valid)
}

fn rotation(input: &[u8]) -> bool {
    let Ok(rotation) = String::from_utf8_lossy(input).parse::<Rotation>() else { return false };
    assert_eq!(rotation.to_string().parse(), Ok(rotation));
    true
}

fn self_report(input: &[u8]) -> bool {
    let round_trip = |breach: &Breach, ts| {
        let written = breach.report(ts, &HashKey, &Stamp::new(ts, "nonce-01").unwrap());
        assert!(written.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{written:?}");
        let read = SelfReport::parse(written.as_bytes()).unwrap();
        assert_eq!((&read.breach, read.ts), (breach, ts));
        assert!(read.signed_forms("nonce-01").iter().any(|form| HashKey.sign(form) == read.signature));
    };
    // An agent can report any bytes at all.
    let (declared, attempted) = input.split_at(input.len() / 2);
    round_trip(&Breach::new(Violation::UaMismatch, declared, attempted), NOW);
    SelfReport::parse(input).inspect(|report| round_trip(&report.breach, report.ts)).is_ok()
}

/// A header of each kind that the signer makes.
pub fn seeds() -> Vec<String> {
    let (key, stamp, secret) = (key(), stamp(), Secret::from_bytes(&[5; 32]).unwrap());
    let letter = Record::parse(b"v=saip1; aloi-rate=10/s").unwrap().unwrap().letter;
    let (delegate, subject) = (Delegate::Asn(64_500), "acme.example.*.*".parse().unwrap());
    let token = Delegation { delegate, from: 0, until: NOW, subject, paths: "/*".into() }.sign(&key).unwrap();
    let mac = MacBinding::Real("02:00:5e:10:00:01".parse().unwrap());
    let plain = Signer::new(id(), &stamp, REQUEST);
    let rolling = plain.clone().sequence(Some(7)).telemetry(Some("eu"));
    vec![
        plain.with_key(&key, KeyProof::Published),
        format!(" x=\"a;b\"\t;{};", plain.with_key(&key, KeyProof::OneTime(&key))),
        plain.clone().letter(letter.as_ref()).mac(Some(mac)).token(Some(&token)).with_key(&key, KeyProof::InHeader),
        plain.with_secret(&secret),
        rolling.with_rolling_key(secret.rolling_key(id(), 7), Algorithm::HmacSha256),
        "v2; fallback=\"v1\"; fallback-expires=1744200000".into(),
        Breach::new(Violation::ScopeExceeded, "/public/*", "/a;b%\"é").report(NOW, &key, &stamp),
    ]
}
