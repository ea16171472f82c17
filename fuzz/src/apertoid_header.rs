//! The `ApertoID-Signature` header against a second reader, and against its signer.

use std::collections::BTreeMap;

use saip_proto::SigningKey;
use saip_proto::apertoid::{Header, sign};
use sha2::{Digest, Sha256};

use crate::reference::{binary, decimal, is_word};
use crate::signing::{HashKey, NOW, key};

/// The input is a header's value.
pub fn check(input: &[u8]) -> bool {
    let (parsed, expected) = (Header::parse(input), tags(input).filter(is_valid));
    assert_eq!(parsed.is_ok(), expected.is_some(), "{parsed:?}");
    let (Ok(header), Some(expected)) = (parsed, expected) else { return false };
    assert_eq!(Some(header.ts), decimal(expected["t"].as_bytes()));
    assert_eq!(Some(header.signature.into()), binary(expected["sig"].as_bytes()));
    let [domain, selector, ts, nonce] = ["d", "s", "t", "n"].map(|name| expected[name].to_ascii_lowercase());
    assert_eq!([&header.domain, &header.selector, &header.nonce], [&domain, &selector, &nonce]);
    assert_eq!(
        header.signed_string("put", "/a?b", &[0xab; 32]),
        format!("{domain}\n{selector}\n{ts}\n{nonce}\nPUT\n/a?b\n{}\n", "ab".repeat(32))
    );

    let written = sign(&HashKey, (&domain, &selector), (header.ts, &[0xc4; 8]), ("PUT", "/a?b", b"body"));
    let again = Header::parse(written.as_bytes()).unwrap();
    let signed = again.signed_string("PUT", "/a?b", &Sha256::digest(b"body").into());
    assert_eq!((again.domain, again.selector, again.ts), (domain, selector, header.ts));
    assert_eq!(again.signature, HashKey.sign(signed.as_bytes()));
    true
}

/// The five tags, if each is there once.
fn tags(input: &[u8]) -> Option<BTreeMap<String, &str>> {
    let mut tags = BTreeMap::new();
    for part in str::from_utf8(input).ok()?.split(';').filter(|part| !part.trim().is_empty()) {
        let equals = part.find('=')?;
        let (name, mut value) = (part[..equals].trim().to_ascii_lowercase(), part[equals + 1..].trim());
        if let [b'"', .., b'"'] = value.as_bytes() {
            value = &value[1..value.len() - 1];
        }
        if ["d", "s", "t", "n", "sig"].contains(&&*name) && tags.insert(name, value).is_some() {
            return None;
        }
    }
    (tags.len() == 5 && input.len() <= 4096).then_some(tags)
}

fn is_valid(tags: &BTreeMap<String, &str>) -> bool {
    let is_label = |label: &str| is_word(label.as_bytes(), 1..=63, b"_-");
    tags["d"].contains('.')
        && tags["d"].split('.').all(is_label)
        && is_label(tags["s"])
        && tags["s"].len() + "._apertoid.".len() + tags["d"].len() <= 253
        && decimal(tags["t"].as_bytes()).is_some()
        && (1..=32).contains(&tags["n"].len())
        && tags["n"].chars().all(|digit| digit.is_ascii_hexdigit())
        && binary(tags["sig"].as_bytes()).is_some_and(|signature| signature.len() == 64)
}

/// The signer's header, a looser spelling of it, and one with the longest name.
pub fn seeds() -> Vec<String> {
    let header = |domain| sign(&key(), (domain, "crawler"), (NOW, &[0xab; 8]), ("GET", "/", b""));
    let (plain, long) = (header("acme.example"), format!("{0}.{0}.{0}.{1}", "a".repeat(63), "b".repeat(43)));
    vec![format!("x=1;{}==;", plain.replace("d=acme.example", " D = \"Acme.Example\"")), plain, header(&long)]
}
