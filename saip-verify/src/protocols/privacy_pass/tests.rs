use base64::Engine;
use base64::engine::general_purpose::{URL_SAFE, URL_SAFE_NO_PAD};
use proptest::prelude::*;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::attester::Attester;
use super::issuer_key::IssuerKey;
use super::period::Period;
use super::wire::{Token, TokenChallenge};
use crate::keys::Listed;

/// Those of RFC 9578, appendix A.2, as the `privacypass` crate has them.
fn vectors() -> Vec<Value> {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/peers/rfc9578-vectors.json");
    serde_json::from_slice(&std::fs::read(path).expect("`cargo xtask test` fetches the vectors")).unwrap()
}

fn bytes(hex: &Value) -> Vec<u8> {
    let pairs = hex.as_str().unwrap().as_bytes().chunks(2);
    pairs.map(|pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap()).collect()
}

#[test]
fn the_rfcs_tokens_verify_and_none_does_with_a_bit_changed() {
    assert_eq!(vectors().len(), 5);
    for vector in vectors() {
        let (sent, challenge) = (bytes(&vector["token"]), bytes(&vector["token_challenge"]));
        let listed =
            json!({ "token-keys": [{ "token-type": 2, "token-key": URL_SAFE.encode(bytes(&vector["pkS"])) }] });
        let key = IssuerKey::read_all(listed.to_string().as_bytes()).unwrap().remove(0);
        let token = Token::from_credentials(format!("token=\"{}\"", URL_SAFE.encode(&sent)).as_bytes()).unwrap();
        assert!(token.key_id == key.id && key.verify(&token).is_some());

        let (context, origin) = challenge[19..].split_at(challenge[18].into());
        let origin_info = str::from_utf8(&origin[2..]).unwrap();
        let ours =
            TokenChallenge { issuer_name: "issuer.example", redemption_context: context, origin_info }.to_bytes();
        assert_eq!((&ours, Sha256::digest(&ours).into()), (&challenge, token.challenge_digest));

        for place in 0..sent.len() {
            let mut changed = sent.clone();
            changed[place] ^= 1;
            assert!(Token::from_bytes(&changed).and_then(|token| key.verify(&token)).is_none(), "{place}");
        }
    }
}

#[test]
fn a_token_is_read_in_each_spelling_that_http_allows() {
    let token = URL_SAFE_NO_PAD.encode(bytes(&vectors()[0]["token"]));
    let is_read = |form: &str| Token::from_credentials(form.replace('T', &token).as_bytes()).is_some();
    assert_eq!(["token=T", " tOKEN = \"T\" ", "a=\"b\", token=\"T\",c=d"].map(is_read), [true; 3]);
    assert_eq!(["T", "other=T", "token=TAAAA", "token=", "token=\"T!\""].map(is_read), [false; 5]);
}

#[test]
fn keys_that_cannot_verify_a_token_are_passed_over() {
    let key = URL_SAFE.encode(bytes(&vectors()[0]["pkS"]));
    let keys = json!({ "token-keys": [
        { "token-type": 1, "token-key": key },
        { "token-type": 2, "token-key": key[..100] },
        { "token-type": 2, "token-key": key, "not-before": "soon" },
        { "token-type": 2, "token-key": key, "not-before": 7 },
    ] });
    let read = IssuerKey::read_all(keys.to_string().as_bytes()).unwrap();
    assert_eq!(Vec::from_iter(read.iter().map(|key| key.not_before)), [7]);
    assert!(IssuerKey::read_all(b"{\"keys\": []}").is_err());
}

#[test]
fn an_issuer_is_a_host_with_an_optional_port() {
    let read = |text: &str| text.parse::<Attester>().map(|attester| attester.issuer).unwrap_or_default();
    assert_eq!(
        ["Issuer.Example.:443", "localhost:8443", "[::1]:1"].map(read),
        ["issuer.example", "localhost:8443", "[::1]:1"]
    );
    let wrong =
        ["", "issuer", "https://issuer.example", "issuer.example/a", "issuer.example#", "a@b.example", "b.example:0"];
    assert_eq!(wrong.map(read), [""; 7]);
}

proptest! {
    #![proptest_config(crate::seeded(512))]

    #[test]
    fn a_challenge_holds_for_the_window_and_at_a_node_whose_clock_is_a_period_behind(
        made in 1_000_u64..2_000, window in 1_u64..=300, later in 0_u64..400,
    ) {
        let period = Period::at(made, window);
        let holds = |now| Period::open_at(now, window).any(|open| open == period);
        prop_assert_eq!(holds(made + later), made + later <= period.0 + window);
        prop_assert!(holds(made) && holds(period.0 - 1) && !holds(period.0 - 6));
        prop_assert!(Period::open_at(made, window).count() <= 62);
    }

    #[test]
    fn a_damaged_key_is_passed_over_or_has_another_id(place in 0_usize..342, change in 1_u8.., len in 300_usize..400) {
        let mut damaged = bytes(&vectors()[0]["pkS"]);
        let id = IssuerKey::new(damaged.clone(), 0).unwrap().id;
        damaged[place] ^= change;
        damaged.truncate(len);
        prop_assert!(IssuerKey::new(damaged, 0).is_none_or(|key| key.id != id));
    }
}
