//! Key files of each version still sign for the keys that were published or pinned when they were made.

use saip_tests::tpm::Tpm;

use super::json::released;
use super::site::{Site, copy};

#[track_caller]
fn assert_signs(site: &Site, file: &str, version: u64, name: &str) {
    assert_eq!(released(&format!("keys/{file}"))["saip"]["version"], version, "{file}");
    let reply = site.signed(file);
    assert_eq!((reply.verdict().as_str(), reply.header("saip-violation")), ("200 pass", ""), "{file}");
    assert!(reply.upstream("saip-verified-id").starts_with(name), "{file}: {}", reply.json());
}

#[test]
fn plain_files_sign() {
    let site = Site::new("");
    assert_signs(&site, "plain.key", 1, "acme.example.crawler.plain");
    assert_signs(&site, "letter.key", 2, "vendor.example.crawler.letter");
    assert_signs(&site, "apertoid.key", 2, "vendor.example.apertoid.helper");
    assert_signs(&site, "web-bot-auth.key", 2, "bot.example.web-bot-auth.");
    assert_signs(&site, "secret.key", 2, "acme.example.sensor.secret");
}

#[test]
fn encrypted_files_sign() {
    let site = Site::new("");
    assert_signs(&site, "encrypted.key", 3, "vendor.example.crawler.encrypted");
    assert_signs(&site, "encrypted-secret.key", 3, "acme.example.sensor.secret");
}

#[test]
fn a_key_in_a_token_signs() {
    assert_signs(&Site::new(""), "pkcs11.key", 3, "vendor.example.crawler.pkcs11");
}

#[test]
fn keys_in_a_tpm_sign() {
    let (site, state) = (Site::new(""), tempfile::tempdir().unwrap());
    copy("keys/swtpm/.", state.path());
    let tpm = Tpm::with_state(state);
    for (file, name) in [("tpm.key", "vendor.example.crawler.tpm"), ("tpm-secret.key", "acme.example.sensor.secret")] {
        let mut moved = released(&format!("keys/{file}"));
        moved["store"]["tcti"] = tpm.tcti.as_str().into();
        std::fs::write(site.edge.setup.path("keys").join(file), moved.to_string()).unwrap();
        assert_signs(&site, file, 3, name);
    }
}
