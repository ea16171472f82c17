//! Keys in an encrypted file, in SoftHSM and in swtpm. The last two need `saip` built with `--all-features`.

use saip_tests::agent::key;
use saip_tests::edge::Edge;
use saip_tests::process::{run, system};
use saip_tests::registry::Registrant;
use saip_tests::tpm::Tpm;
use saip_tests::vendor::{ID, Vendor, ZONE, edge_with};

use crate::assert_holds;

const MODULE: &str = "/usr/lib/softhsm/libsofthsm2.so";

fn read(vendor: &Vendor, file: &str) -> String {
    std::fs::read_to_string(vendor.path(file)).unwrap()
}

fn set_passphrase(vendor: &Vendor, text: &str) {
    std::fs::write(vendor.path("passphrase"), text).unwrap();
}

/// The key or secret in a plain file.
fn private_part(vendor: &Vendor, file: &str) -> String {
    let json: serde_json::Value = serde_json::from_str(&read(vendor, file)).unwrap();
    json["d"].as_str().or(json["k"].as_str()).unwrap().into()
}

#[test]
fn an_encrypted_file_signs_only_with_its_passphrase() {
    let vendor = Vendor::default();
    let (edge, _dns) = edge_with(&vendor.keygen("plain", "--aloi crawl"), "");
    set_passphrase(&vendor, "");
    assert_holds(&vendor.try_saip("protect --key plain --out locked --store encrypted").unwrap_err(), "is empty");
    set_passphrase(&vendor, "correct horse\n");
    vendor.saip("protect --key plain --out locked --store encrypted");
    assert!(!read(&vendor, "locked").contains(&private_part(&vendor, "plain")));
    let reply = edge.ask(vendor.get("/", "locked"));
    assert_eq!((reply.verdict().as_str(), reply.header("saip-violation")), ("200 pass", ""));

    assert!(vendor.try_saip("protect --key plain --out locked --store encrypted").is_err(), "it overwrites no key");
    set_passphrase(&vendor, "wrong horse");
    assert_holds(&vendor.try_saip("sign --key locked /").unwrap_err(), "the passphrase is wrong");
    assert!(matches!(saip_agent::Agent::open(&vendor.path("locked"), None), Err(saip_agent::Error::Locked(_))));
}

#[test]
fn a_token_makes_its_key_signs_with_it_and_never_gives_it_out() {
    let vendor = Vendor::default();
    std::fs::create_dir(vendor.path("tokens")).unwrap();
    std::fs::write(vendor.path("softhsm2.conf"), "directories.tokendir = tokens\n").unwrap();
    let tool = |program, words: &str| {
        run(system(program, words).env("SOFTHSM2_CONF", "softhsm2.conf").current_dir(vendor.path(""))).unwrap()
    };
    tool("softhsm2-util", "--init-token --free --label agents --pin 1234 --so-pin 5678");
    set_passphrase(&vendor, "1234");
    let (edge, _dns) =
        edge_with(&vendor.keygen("key", &format!("--store pkcs11 --module {MODULE} --token-label agents")), "");
    assert_eq!(["key", "key --rcert"].map(|words| edge.verdict(vendor.get("/", words))), ["200 pass"; 2]);
    let listing = tool("pkcs11-tool", &format!("--module {MODULE} --login --pin 1234 --list-objects --type privkey"));
    assert_holds(&listing, "sensitive, always sensitive, never extractable, local");

    set_passphrase(&vendor, "4321");
    assert_holds(&vendor.try_saip("sign --key key /").unwrap_err(), "the PIN is wrong");
    std::fs::rename(vendor.path("tokens"), vendor.path("away")).unwrap();
    std::fs::create_dir(vendor.path("tokens")).unwrap();
    assert_holds(&vendor.try_saip("sign --key key /").unwrap_err(), "no token has the label");
}

#[test]
fn a_tpm_seals_a_seed_and_makes_rolling_keys_that_no_other_chip_can() {
    let (vendor, tpm, other) = (Vendor::default(), Tpm::start(), Tpm::start());
    let (edge, _dns) = edge_with(&vendor.keygen("sealed", &tpm.flags()), "");
    assert_eq!(edge.verdict(vendor.get("/", "sealed")), "200 pass");

    let edge = Edge::start(&vendor.secret("plain", "--rolling"));
    vendor.saip(&format!("protect --key plain --out rolling {}", tpm.flags()));
    assert!(!read(&vendor, "rolling").contains(&private_part(&vendor, "plain")));
    // More runs than the chip has room for objects.
    for (number, alg) in (1..=6).zip(["hmac-sha256"; 3].into_iter().chain(["ed25519"; 3])) {
        let reply = edge.ask(vendor.get("/", &format!("rolling --alg {alg}")));
        assert_eq!((reply.status, reply.header("saip-next-seq")), (200, &*number.to_string()));
    }

    for file in ["sealed", "rolling"] {
        std::fs::write(vendor.path("stolen"), read(&vendor, file).replace(&tpm.tcti, &other.tcti)).unwrap();
        assert_holds(&vendor.try_saip("sign --key stolen /").unwrap_err(), "may be another chip's");
    }
}

#[test]
fn a_quote_is_checked_against_the_enrolled_hardware() {
    let (acme, tpm, other) = (Registrant::default(), Tpm::start(), Tpm::start());
    let (vendor, registry) = (&acme.vendor, acme.registry("", ""));
    vendor.keygen("plain", "");
    for (file, chip) in [("master", &tpm), ("copy", &other)] {
        vendor.saip(&format!("protect --key plain --out {file} {}", chip.flags()));
    }
    let enrolled = ["plain", "master", "copy"].map(|file| {
        acme.write_enrolments(file);
        acme.at(&registry, "enrol lines").map(drop).map_err(|error| error.contains("is enrolled with other hardware"))
    });
    assert_eq!(enrolled, [Ok(()), Ok(()), Err(true)]);
    let verifier = key(9).public_key();
    acme.at(&registry, &format!("authorize {ZONE} {verifier}")).unwrap();
    let renegotiate = |file| {
        let words = format!("--key {file} renegotiate --verifier {verifier} --reason corruption --out {file}.seed");
        vendor.try_saip(&format!("{} {words} {}", registry.words(), tpm.flags()))
    };
    assert_holds(&renegotiate("copy").unwrap_err(), "not a quote of this request by the enrolled hardware");
    renegotiate("master").unwrap();
    assert_holds(&registry.process.as_ref().unwrap().logged("for the vendor"), r#""is_attested":true"#);
    assert_holds(&vendor.saip("sign --key master.seed /"), ID);
}
