use proptest::prelude::*;
use saip_proto::{AgentId, KeyError, KeyFile, PrivateKey, PublicKey, decode_text};

use crate::{mutate, seeded};

/// The key whose seed is the bytes 0 to 31. The forms below were written by Python's `cryptography`.
fn key() -> PrivateKey {
    PrivateKey::from_seed(&std::array::from_fn(|index| index as u8))
}

const SEED: &str = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8";

const PUBLIC: [&str; 6] = [
    "-----BEGIN PUBLIC KEY-----\n\
     MCowBQYDK2VwAyEAA6EHv/POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg=\n\
     -----END PUBLIC KEY-----",
    "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAOhB7/zzhC+HXDdGOdLwJln5NYwm6UNXx3chmQSVTG4 crawler key",
    r#"{"kty": "OKP", "crv": "Ed25519", "x": "A6EHv_POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg"}"#,
    "A6EHv_POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg",
    "A6EHv/POEL4dcN0Y50vA\n\
     mWfk1jCbpQ1fHdyGZBJVMbg=",
    "MCowBQYDK2VwAyEAA6EHv/POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg=",
];

const PRIVATE: [&str; 5] = [
    "-----BEGIN PRIVATE KEY-----\n\
     MC4CAQAwBQYDK2VwBCIEIAABAgMEBQYHCAkKCwwNDg8QERITFBUWFxgZGhscHR4f\n\
     -----END PRIVATE KEY-----",
    "-----BEGIN OPENSSH PRIVATE KEY-----\n\
     b3BlbnNzaC1rZXktdjEAAAAABG5vbmUAAAAEbm9uZQAAAAAAAAABAAAAMwAAAAtzc2gtZWQyNTUx\n\
     OQAAACADoQe/884Qvh1w3RjnS8CZZ+TWMJulDV8d3IZkElUxuAAAAIgfjH6gH4x+oAAAAAtzc2gt\n\
     ZWQyNTUxOQAAACADoQe/884Qvh1w3RjnS8CZZ+TWMJulDV8d3IZkElUxuAAAAEAAAQIDBAUGBwgJ\n\
     CgsMDQ4PEBESExQVFhcYGRobHB0eHwOhB7/zzhC+HXDdGOdLwJln5NYwm6UNXx3chmQSVTG4AAAA\n\
     AAECAwQF\n\
     -----END OPENSSH PRIVATE KEY-----",
    r#"{"kty": "OKP", "crv": "Ed25519", "x": "A6EHv_POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg", "d": "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8"}"#,
    "MC4CAQAwBQYDK2VwBCIEIAABAgMEBQYHCAkKCwwNDg8QERITFBUWFxgZGhscHR4f",
    "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8DoQe/884Qvh1w3RjnS8CZZ+TWMJulDV8d3IZkElUxuA==",
];

fn untidy(text: &str) -> [String; 3] {
    [text.into(), format!("\n  {} \n\n", text.replace('\n', " \r\n\t")), text.replace('\n', " ")]
}

#[test]
fn every_form_of_a_public_key_is_read() {
    for text in PUBLIC.into_iter().flat_map(untidy) {
        assert_eq!(text.parse(), Ok(key().public_key()), "{text}");
    }
}

#[test]
fn every_form_of_a_private_key_is_read_and_named_where_a_public_one_belongs() {
    for text in PRIVATE.into_iter().flat_map(untidy) {
        assert_eq!(text.parse::<PrivateKey>().unwrap().public_key(), key().public_key(), "{text}");
        assert_eq!(text.parse::<PublicKey>(), Err(KeyError::Private), "{text}");
    }
    assert_eq!(SEED.parse::<PrivateKey>().unwrap().public_key(), key().public_key());
    assert_eq!(SEED.parse::<PublicKey>(), Err(KeyError::NotAPoint));
    assert_eq!(PUBLIC[0].parse::<PrivateKey>().unwrap_err(), KeyError::Public);
}

#[test]
fn a_key_file_of_version_1_opens_and_a_later_one_is_refused() {
    let text = KeyFile::write(&key(), AgentId::parse("acme.crawler.x").unwrap());
    assert_eq!(*text, include_str!("../vectors/key-file-v1.json"));
    let file: KeyFile = text.parse().unwrap();
    assert_eq!((file.id().unwrap().as_str(), file.key().public_key()), ("acme.crawler.x", key().public_key()));
    assert_eq!(text.replace("\"version\": 1", "\"version\": 3").parse::<KeyFile>().unwrap_err(), KeyError::Version(3));
    assert_eq!(text.replace("\"kty\":", "kty:").parse::<KeyFile>().unwrap_err(), KeyError::Json(3));
}

#[test]
fn bytes_that_are_not_text_are_refused_with_their_line() {
    assert_eq!(decode_text(b"a\nb\xe9\n").unwrap_err().line, 2);
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn a_damaged_key_is_never_quoted_in_the_error(form in 0..PUBLIC.len() + PRIVATE.len(), edits in prop::collection::vec(any::<(usize, u8, u8)>(), 1..4)) {
        let text = PUBLIC.iter().chain(&PRIVATE).nth(form).unwrap();
        let text = String::from_utf8_lossy(&mutate(text.as_bytes(), &edits)).into_owned();
        for error in [text.parse::<PublicKey>().err(), text.parse::<KeyFile>().err()].into_iter().flatten() {
            prop_assert!(!error.to_string().contains(&SEED[..8]));
        }
    }

    #[test]
    fn every_encoding_of_a_text_decodes_to_it(text in "[a-z#]([ -~\né😀]{0,40})", mark in "\u{feff}?", ending in "(\n|\r\n|\r)") {
        let saved = mark + &text.replace('\n', &ending);
        let utf16 = |bytes: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
        for bytes in [saved.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            prop_assert_eq!(&decode_text(&bytes).unwrap(), &text);
        }
    }
}
