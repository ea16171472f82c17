//! Which revocations a registry takes from the other members of its federation.

use saip_proto::registry::Envelope;
use saip_tests::agent::key;
use saip_tests::process::wait_until;
use saip_tests::registry::{Registrant, Registry};
use saip_tests::vendor::{ID, ZONE};
use serde_json::json;

const REFUSAL: &str = "does not hold here";

fn is_revoked(registry: &Registry, id: &str) -> bool {
    registry.lookup(id)["is_revoked"] == true
}

/// What a dishonest operator can do: it puts a revocation into its own feed, with any request.
fn invent(registry: &Registry, id: &str, request: Option<Envelope>) {
    let database = rusqlite::Connection::open(registry.path("data/registry.db")).unwrap();
    let row = request.map(|request| {
        let insert = "INSERT INTO requests VALUES (NULL, ?, 1, ?)";
        database.execute(insert, (request.key.as_bytes(), json!(request).to_string())).unwrap();
        database.last_insert_rowid()
    });
    database.execute("INSERT INTO revocations VALUES (?, ?)", (id, row)).unwrap();
    let announce = "INSERT INTO feed SELECT coalesce(max(place), 0) + 1, ? FROM feed";
    database.execute(announce, [json!({ "event": "revoked", "id": id }).to_string()]).unwrap();
}

fn publish(acme: &Registrant, file: &str, more: &str) {
    let key = acme.vendor.private_key(file).public_key();
    acme.dns.publish(ZONE, &format!("_saip 1 TXT \"v=saip1; re-key={key}{more}\""));
}

#[test]
fn a_member_cannot_revoke_what_the_vendor_has_not() {
    let acme = Registrant::default();
    let [rogue, honest] = Registry::federation(&acme.dns);
    let (id, vendors) = (|name| format!("{ZONE}.crawler.{name}"), acme.vendor.private_key("vendor.key"));
    let request = |name, key| Envelope::sign(&rogue.request(json!({ "action": "revoke", "ids": [id(name)] })), key);
    let strangers = key(66);
    let mut altered = request("real", &vendors);
    altered.payload = altered.payload.replace("real", "altered");
    invent(&rogue, &id("bare"), None);
    invent(&rogue, &id("stranger"), Some(request("stranger", &strangers)));
    invent(&rogue, &id("unnamed"), Some(request("other", &vendors)));
    invent(&rogue, &id("altered"), Some(altered));
    invent(&rogue, &id("real"), Some(request("real", &vendors)));

    wait_until("the vendor's own", || is_revoked(&honest, &id("real")));
    assert_eq!(["bare", "stranger", "unnamed", "altered"].map(|name| is_revoked(&honest, &id(name))), [false; 4]);
    honest.process.as_ref().unwrap().logged(REFUSAL);
}

#[test]
fn a_registry_that_the_vendors_dns_names_needs_no_signature_and_cannot_lend_its_word() {
    let acme = Registrant::default();
    let [named, other, peer] = Registry::federation(&acme.dns);
    publish(&acme, "vendor.key", "; re=elsewhere.example");
    let second = format!("{ZONE}.crawler.second");
    invent(&named, ID, None);
    invent(&other, &second, None);
    peer.process.as_ref().unwrap().logged(REFUSAL);
    assert!(!is_revoked(&peer, ID));

    publish(&acme, "vendor.key", &format!("; re={}", named.link.address));
    wait_until("the named registry's word", || is_revoked(&peer, ID));
    assert!(!is_revoked(&peer, &second));
}

#[test]
fn a_signature_is_passed_on_under_a_short_name_and_can_be_renewed_with_a_new_key() {
    let acme = Registrant::default();
    let [home, relay, mut far] = Registry::federation(&acme.dns);
    far.process = None;
    publish(&acme, "vendor.key", "");
    acme.at(&home, &format!("register {ZONE} --short acme")).unwrap();
    home.operate(&format!("approve {ZONE} acme")).unwrap();
    acme.at(&home, "revoke acme.crawler.one").unwrap();
    wait_until("the relay", || is_revoked(&relay, ID));
    home.link.cut();
    far.start();
    wait_until("the far member", || is_revoked(&far, ID));

    let second = format!("{ZONE}.crawler.second");
    acme.at(&home, &format!("revoke {second}")).unwrap();
    std::fs::remove_file(acme.vendor.path("vendor.key")).unwrap();
    acme.vendor.keygen("vendor.key", "");
    publish(&acme, "vendor.key", "");
    relay.link.cut();
    far.start();
    home.link.heal();
    far.process.as_ref().unwrap().logged(REFUSAL);
    acme.at(&home, &format!("register {ZONE}")).unwrap();
    acme.at(&home, &format!("revoke {second}")).unwrap();
    wait_until("the renewed one", || is_revoked(&far, &second));
}
