//! Paths, addresses, ids and key files as people give them to the two programs.

use std::fs;
use std::process::Command;

use saip_tests::agent::{GOOD, anonymous, signed, vendor_key};
use saip_tests::edge::{Edge, Setup};
use saip_tests::origin;
use saip_tests::process::{Process, built};
use serde_json::json;

use super::shell;
use crate::assert_holds;

fn start_with_home(setup: Setup) -> Edge {
    let process = Process::start(setup.daemon().env("HOME", setup.path("home")));
    Edge::once_listening(process, setup)
}

#[test]
fn a_tilde_in_any_path_is_the_home_folder() {
    let settings = "state_dir = '~/st'
        audit.file = '$HOME/audit.log'
        listen.tls = { certificate = '~/tls.crt', key = '~/tls.key' }";
    let setup = Setup::new(&origin::echo(), settings);
    shell(&setup, "mkdir home && mv tls.crt tls.key home").unwrap();
    let edge = start_with_home(setup);
    shell(&edge.setup, "HOME=$PWD/home saip-edge status --config edge.toml").unwrap();
    let exists = ["home/st/state.db", "home/audit.log", "~", "$HOME"].map(|name| edge.setup.path(name).exists());
    assert_eq!(exists, [true, true, false, false]);
}

#[test]
fn state_that_is_already_in_a_folder_named_tilde_stays_in_use() {
    let mut edge = Edge::start("state_dir = './~/st'");
    edge.command(&format!("revoke {GOOD}"));
    edge.process.signal(rustix::process::Signal::TERM);
    edge.process.wait();
    edge.setup.configure("state_dir = '~/st'");
    let edge = start_with_home(edge.setup);
    assert_eq!(edge.verdict(signed(GOOD)), "403 revoked");
    assert_holds(&edge.process.log(), "`~` is not the home folder here");
}

#[test]
fn an_upstream_needs_no_scheme_and_a_word_may_have_capitals() {
    let upstream = origin::echo().replace("http://127.0.0.1", "localhost");
    let edge = Edge::before(&upstream, "mode = 'Enforce'\nlisten.role = 'PROXY'\nlimits.header_bytes = '8k'");
    assert_eq!(edge.verdict(anonymous()), "200 anonymous");
    assert_eq!(edge.ask(saip_tests::agent::get("/", &format!("Cookie: {}\r\n", "x".repeat(20_000)))).status, 431);
}

#[test]
fn a_word_in_a_flag_may_have_capitals() {
    let setup = Setup::new(&origin::echo(), "");
    let mut daemon = Command::new(built("saip-edge"));
    daemon.args(["run", "--log-format", "JSON", "--config"]).arg(setup.path("edge.toml"));
    Process::start(&mut daemon).logged(r#""message":"listening on "#);
    let keygen = "saip keygen --id acme.example.apertoid.a --protocol ApertoID --policy Warn --out a.key";
    assert_holds(&shell(&setup, keygen).unwrap(), "p=warn");
    let keygen = format!("saip keygen --id {GOOD} --aloi Crawl --aloi-rate 10r/s --out b.key");
    assert_holds(&shell(&setup, &keygen).unwrap(), "aloi=crawl; aloi-rate=10/s");
}

#[test]
fn keygen_warns_of_an_id_or_an_expiry_that_is_not_read_as_it_was_meant() {
    let setup = Setup::new("", "");
    let keygen = |flags: &str| shell(&setup, &format!("saip keygen {flags} --out key 2>&1; rm -f key")).unwrap();
    assert_holds(&keygen("--id acme.co.uk.crawler"), "an id like `acme.co.uk.crawler.1`");
    assert_holds(&keygen("--id acme.com.crawler"), "an id like `acme.com.crawler.1`");
    assert_holds(&keygen("--id acme.co.uk.main --protocol apertoid"), "an id like `acme.co.uk.apertoid.main`");
    assert_holds(&keygen(&format!("--id {GOOD} --expires 365")), "1970-01-01T00:06:05Z, which has passed");
    assert_holds(&keygen(&format!("--id {GOOD} --expires 6M")), "minutes or months");
    assert_holds(&keygen(&format!("--id {GOOD} --aloi crawl --aloi-rate 100/5min")), "the nearest is 20/min");
    let meant = keygen("--id acme.co.uk.crawler.1 --expires 30D");
    assert!(meant.contains("crawler-1._saip.acme.co.uk.") && !meant.contains("warning"), "{meant}");
}

#[test]
fn each_key_of_a_jwk_set_is_pinned_and_a_set_of_one_signs() {
    let setup = Setup::new(&origin::echo(), "key = [{ subject = 'acme.example.*.*', public_file = 'jwks.json' }]");
    shell(&setup, &format!("saip keygen --id {GOOD} --out own.key")).unwrap();
    let private: serde_json::Value = serde_json::from_slice(&fs::read(setup.path("own.key")).unwrap()).unwrap();
    let public = |x: String| json!({ "kty": "OKP", "crv": "Ed25519", "x": x });
    let (own, vendors) = (public(private["x"].as_str().unwrap().into()), public(vendor_key().public_key().to_string()));
    let write = |name, keys: &[_]| fs::write(setup.path(name), json!({ "keys": keys }).to_string()).unwrap();

    write("jwks.json", &[&own, &private]);
    let error = shell(&setup, "saip-edge check --config edge.toml").unwrap_err();
    assert_holds(&error, "key 2 of this JWK set: this is a private key");
    assert_holds(&shell(&setup, "saip sign --key jwks.json /").unwrap_err(), "a JWK set of 2 keys");

    write("jwks.json", &[&own, &vendors]);
    write("set.key", &[&private]);
    let edge = setup.start();
    assert_eq!(edge.verdict(signed(GOOD)), "200 pass");
    assert_holds(&shell(&edge.setup, &format!("saip request --key set.key http://{}/", edge.address)).unwrap(), GOOD);
}

#[test]
fn a_key_in_der_is_named_by_both_programs() {
    let setup = Setup::new("http://127.0.0.1:9", "key = [{ subject = 'acme.example.*.*', public_file = 'public' }]");
    let make = "openssl genpkey -algorithm ed25519 -outform der -out private &&
        openssl pkey -inform der -in private -pubout -outform der -out public";
    shell(&setup, make).unwrap();
    assert_holds(&shell(&setup, "saip-edge check --config edge.toml").unwrap_err(), "a public key in DER");
    assert_holds(&shell(&setup, "saip sign --key private --id a.b.c /").unwrap_err(), "a private key in DER");
}

#[test]
fn a_key_file_or_a_passphrase_that_was_copied_badly_gets_its_cause() {
    let setup = Setup::new("", "");
    let saip = |words: &str| shell(&setup, &format!("SAIP_PASSPHRASE_FILE=phrase saip {words}"));
    fs::write(setup.path("phrase"), "correct horse\n").unwrap();
    saip(&format!("keygen --id {GOOD} --store Encrypted --out locked")).unwrap();
    saip(&format!("keygen --id {GOOD} --out plain")).unwrap();
    shell(&setup, "echo 'correct horse ' >phrase; echo >empty; echo '```json' | cat - plain >fenced").unwrap();
    for (file, cause) in [("locked", "has spaces"), ("empty", "this is empty"), ("fenced", "line 1 is not valid JSON")]
    {
        assert_holds(&saip(&format!("sign --key {file} /")).unwrap_err(), cause);
    }
}

#[test]
fn unblock_is_another_name_for_clear() {
    let edge = Edge::start("");
    edge.command(&format!("block {GOOD}"));
    assert_eq!(edge.verdict(signed(GOOD)), "403 blocked");
    edge.command(&format!("unblock {GOOD}"));
    assert_eq!(edge.verdict(signed(GOOD)), "200 pass");
}
