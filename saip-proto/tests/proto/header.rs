use proptest::prelude::*;
use saip_proto::{Context, Header, HeaderError, IdError, KeyClaim};

use crate::{mutate, seeded};

fn header(extra: &str) -> String {
    format!("id=\"a.b.c\"; alg=\"ed25519\"; ts=\"17\"; nonce=\"12345678\"; sig=\"{}\"{extra}", "A".repeat(86))
}

fn error(text: &str) -> HeaderError {
    Header::parse(text.as_bytes()).unwrap_err()
}

/// Well-formed headers for `id`, in any order and spacing, with parameters that look like an id.
pub fn well_formed(id: String) -> impl Strategy<Value = String> {
    let decoy = ("(x|xid|x-id|Id|ID|note|i|d)", "( id=|; id=evil-a|id=|[ -!#-~]{0,90})");
    (prop::collection::vec(decoy, 0..4), "[ \t]{0,2};[ \t]{0,2}", "(;|[ \t];)?").prop_flat_map(
        move |(decoys, gap, end)| {
            let mut parameters: Vec<String> = header("").replace("a.b.c", &id).split("; ").map(String::from).collect();
            parameters.extend(decoys.iter().map(|(name, value)| format!("{name}=\"{value}\"")));
            Just(parameters).prop_shuffle().prop_map(move |parameters| parameters.join(&gap) + &end)
        },
    )
}

pub fn ids() -> impl Strategy<Value = String> {
    prop_oneof!["[a-z0-9_-]{1,20}(\\.[a-z0-9_-]{1,20}){0,5}", "[a-z]{100,124}(\\.[a-z]){0,2}"]
}

#[test]
fn each_mistake_is_named() {
    let value = |name, text: &str| matches!(error(text), HeaderError::Value { name: found, .. } if found == name);
    assert_eq!(error(""), HeaderError::Missing("id"));
    assert_eq!(error(&header("; ts=\"17\"")), HeaderError::Repeated("ts"));
    assert_eq!(error(&header("").replace("id=", "ID=")), HeaderError::Missing("id"));
    assert_eq!(error(&header("").replace("a.b.c", "a..c")), HeaderError::Id(IdError::EmptyLabel));
    assert_eq!(error(&header(&format!("; rcert=\"{}\"", "A".repeat(86)))), HeaderError::KeyCombination);
    assert_eq!(error("id=\"a"), HeaderError::Syntax { offset: 5, expected: "a closing quote" });
    assert_eq!(error("id=\"a\";;"), HeaderError::Syntax { offset: 7, expected: "a name" });
    assert_eq!(error("id=\"a\", x=\"\""), HeaderError::Syntax { offset: 6, expected: "`;`" });
    for ts in ["", "+17", "-1", "1.5", "99999999999999999999"] {
        assert!(value("ts", &header("").replace("17", ts)), "{ts}");
    }
    assert!(value("alg", &header("").replace("ed25519", "Ed25519")));
    assert!(value("nonce", &header("").replace("12345678", "1234;5678")));
    assert!(value("sig", &header("").replace("ed25519", "hmac-sha256")));
    assert!(value("pk", &header("; pk=\"AAAA\"")));
    assert!(value("mac", &header("; mac=\"00:11:22:33:44:5G\"")));
}

#[test]
fn the_length_limit_is_4096_bytes() {
    let padded = |len: usize| header(&format!("; x=\"{}\"", "x".repeat(len - header("; x=\"\"").len())));
    assert_eq!(Header::parse(padded(4096).as_bytes()).unwrap().key, KeyClaim::None);
    assert_eq!(error(&padded(4097)), HeaderError::TooLong(4097));
}

#[test]
fn the_timestamp_is_signed_as_sent_and_the_method_in_upper_case() {
    let text = header("").replace("17", "017");
    let signed = Header::parse(text.as_bytes()).unwrap().signed_string(Context::Http { method: "get", target: "/a" });
    assert_eq!(signed, "id=a.b.c;ts=017;nonce=12345678;method=GET;path=/a");
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn order_spacing_and_unknown_names_change_nothing((id, text) in ids().prop_flat_map(|id| (Just(id.clone()), well_formed(id)))) {
        let plain = header("").replace("a.b.c", &id);
        prop_assert_eq!(Header::parse(text.as_bytes()).unwrap(), Header::parse(plain.as_bytes()).unwrap());
    }

    #[test]
    fn a_damaged_header_is_read_as_written_or_refused_in_printable_words(edits in prop::collection::vec(any::<(usize, u8, u8)>(), 1..4)) {
        let bytes = mutate(header("; note=\"x\"").as_bytes(), &edits);
        match Header::parse(&bytes) {
            Ok(header) => {
                let written = format!("id=\"{}\"", header.id);
                prop_assert!(String::from_utf8_lossy(&bytes).contains(&written));
            }
            Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
        }
    }
}
