//! Key directories in the shapes that real signers publish.

use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use saip_proto::web_bot_auth::{WebKey, write_directory};
use saip_proto::{PrivateKey, SigningKey};
use saip_tests::agent::{get, key, now};
use saip_tests::directory::{Directory, FETCHING};
use saip_tests::edge::{Edge, TLS};
use saip_tests::process::wait_until;
use serde_json::{Value, json};

use crate::assert_holds;

/// The public half of RFC 9421's `test-key-ed25519`.
pub const TEST_KEY: &str = "JrQLj5P_89iXES9-vFgrIy29clF9CC_oPPsw3c5D0bs";

fn start() -> (Edge, Directory) {
    (Edge::start(&format!("{TLS}{FETCHING}kernel.mode = 'off'")), Directory::default())
}

/// None of these is the key that the rig pins.
fn own_key(seed: u8) -> PrivateKey {
    key(10 + seed)
}

fn thumbprint(seed: u8) -> String {
    WebKey::Ed25519(own_key(seed).public_key()).thumbprint()
}

fn jwk(seed: u8, kid: Option<&str>) -> Value {
    let set: Value =
        serde_json::from_str(&write_directory(&WebKey::Ed25519(own_key(seed).public_key()), None)).unwrap();
    let mut jwk = set["keys"][0].as_object().unwrap().clone();
    jwk.remove("kid");
    jwk.extend(kid.map(|kid| ("kid".into(), kid.into())));
    jwk.into()
}

fn set(keys: &[Value]) -> String {
    json!({ "keys": keys }).to_string()
}

fn signed(directory: &Directory, seed: u8, key_id: &str) -> String {
    let (agent, member) = (format!("\"{}\"", directory.url), r#""signature-agent";key="g""#);
    let input = format!(
        r#"("@authority" {member});created={};expires={};keyid="{key_id}";tag="web-bot-auth""#,
        now(),
        now() + 300
    );
    let base = format!("\"@authority\": site.example\n{member}: {agent}\n\"@signature-params\": {input}");
    let signature = STANDARD.encode(SigningKey::sign(&own_key(seed), base.as_bytes()));
    get("/", &format!("Signature-Agent: g={agent}\r\nSignature-Input: g={input}\r\nSignature: g=:{signature}:\r\n"))
}

#[test]
fn a_key_is_selected_by_its_kid_and_named_and_ruled_by_its_thumbprint() {
    let (edge, directory) = start();
    directory.serve(200, "", &set(&[jwk(1, Some("mhxuPw")), jwk(2, Some("cYSMkA"))]));
    let names = [(1, "mhxuPw"), (1, &*thumbprint(1)), (2, "cYSMkA")].map(|(seed, id)| signed(&directory, seed, id));
    let ids = names.each_ref().map(|request| edge.ask(request).upstream("saip-verified-id").to_owned());
    assert!(ids[0] == ids[1] && ids[0].ends_with(&thumbprint(1)) && ids[2].ends_with(&thumbprint(2)), "{ids:?}");
    let wrong = [(2, "mhxuPw"), (1, "absent")].map(|(seed, id)| edge.verdict(signed(&directory, seed, id)));
    assert_eq!(wrong, ["403 sig_invalid", "403 key_unknown"]);

    edge.command(&format!("block {}", ids[0]));
    assert_eq!(names.map(|request| edge.verdict(request)), ["403 blocked", "403 blocked", "200 pass"]);
}

#[test]
fn a_kid_hides_no_test_key_and_takes_no_other_keys_place() {
    let (edge, directory) = start();
    let test_key = json!({ "kty": "OKP", "crv": "Ed25519", "x": TEST_KEY, "kid": "honest" });
    directory.serve(200, "", &set(&[test_key, jwk(2, Some(&thumbprint(1))), jwk(1, None)]));
    assert_holds(&edge.ask(signed(&directory, 1, "honest")).detail(), "an RFC's test key");
    assert_eq!(
        [1, 2].map(|seed| edge.verdict(signed(&directory, seed, &thumbprint(1)))),
        ["200 pass", "403 sig_invalid"]
    );
}

#[test]
fn a_signature_that_has_passed_ends_when_its_kid_goes_to_another_key() {
    let (edge, directory) = start();
    let [by_old, by_new] = [1, 2].map(|seed| signed(&directory, seed, "current"));
    directory.serve(200, "Cache-Control: max-age=1\r\n", &set(&[jwk(1, Some("current"))]));
    assert_eq!([&by_old; 2].map(|request| edge.verdict(request)), ["200 pass"; 2]);
    directory.serve(200, "", &set(&[jwk(2, Some("current"))]));
    wait_until("the new key", || edge.verdict(&by_new) == "200 pass");
    assert_eq!(edge.verdict(&by_old), "403 sig_invalid");
}

#[test]
fn a_key_needs_no_kid_and_no_set_but_only_a_200_is_a_directory() {
    let (edge, _) = start();
    let keys = set(&[jwk(1, None)]);
    let refused = [201, 202, 203, 204, 206, 304].map(|status| (status, keys.clone(), "403 permerror"));
    let passing = [keys.clone(), jwk(1, None).to_string()].map(|body| (200, body, "200 pass"));
    for (status, body, verdict) in passing.into_iter().chain(refused) {
        let directory = Directory::default();
        directory.serve(status, "Content-Type: application/json\r\n", &body);
        assert_eq!(edge.verdict(signed(&directory, 1, &thumbprint(1))), verdict, "{status} {body}");
    }
}

#[test]
fn the_keys_of_a_no_store_directory_are_used_while_it_is_fetched_again() {
    let (edge, directory) = start();
    let request = signed(&directory, 1, &thumbprint(1));
    directory.serve(200, "Cache-Control: no-store\r\n", &set(&[jwk(1, None)]));
    assert_eq!(edge.verdict(&request), "200 pass");
    std::thread::sleep(Duration::from_millis(2500));

    // The directory cannot answer while this is held, and the edge would hang up on it before giving up its wait.
    let mut answer = directory.answer.lock();
    assert_eq!(edge.verdict(&request), "200 pass");
    wait_until("the fetch", || directory.headers.lock().len() == 2);
    *answer = "HTTP/1.1 200 OK\r\nContent-Length: 11\r\n\r\n{\"keys\":[]}".into();
    drop(answer);
    wait_until("the key's end", || edge.verdict(&request) == "403 key_unknown");
    assert_eq!(directory.fetches(), 2);
}

#[test]
fn a_directory_is_asked_whether_it_has_changed_once_it_expires() {
    let (edge, directory) = start();
    let request = signed(&directory, 1, &thumbprint(1));
    let dates = "Date: Thu, 01 Jan 2015 00:00:00 GMT\r\nExpires: Thu, 01 Jan 2015 00:00:01 GMT\r\n";
    directory.serve(200, &format!("{dates}ETag: \"one\"\r\n"), &set(&[jwk(1, None)]));
    assert_eq!(edge.verdict(&request), "200 pass");
    directory.serve(304, "", "");
    wait_until("two questions", || {
        assert_eq!(edge.verdict(&request), "200 pass");
        directory.headers.lock().len() >= 3
    });
    let conditions = Vec::from_iter(directory.headers.lock().iter().map(|it| it.get("if-none-match").cloned()));
    let tag = Some(http::HeaderValue::from_static("\"one\""));
    assert_eq!(conditions[..3], [None, tag.clone(), tag]);
}

#[test]
fn a_directory_that_sends_retry_after_is_left_alone_for_longer_than_one_that_does_not() {
    let (edge, asking) = start();
    let silent = Directory::default();
    asking.serve(429, "Retry-After: 200\r\n", "");
    silent.serve(429, "", "");
    let requests = [&asking, &silent].map(|directory| signed(directory, 1, &thumbprint(1)));
    let mut fetched_again: Option<Instant> = None;
    wait_until("well past the usual pause", || {
        assert_eq!(requests.each_ref().map(|request| edge.verdict(request)), ["503 temperror"; 2]);
        silent.fetches() >= 2 && fetched_again.get_or_insert_with(Instant::now).elapsed() > Duration::from_secs(2)
    });
    assert_eq!(asking.fetches(), 1);
}
