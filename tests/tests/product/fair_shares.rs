//! One owner takes all that it can, and the others do not notice.

use std::fmt::Write;

use saip_proto::KeyProof;
use saip_tests::agent::{GOOD, Signing, key, record, signed, signed_with, vendor_key, with_letter};
use saip_tests::client::Client;
use saip_tests::dns::Signing::Unsigned;
use saip_tests::dns::{Dns, Meddling, Relay};
use saip_tests::edge::{Edge, TLS};
use saip_tests::flood::flood;
use saip_tests::process::{free_address, wait_until};
use saip_tests::redis::Redis;
use saip_tests::vendor::{Vendor, ZONE, edge_with};

use crate::assert_each;
use crate::dns::txt;

const NO_KERNEL: &str = "kernel.mode = 'off'\n";
const SMALL_STORE: &str = "maxmemory 3mb";

#[test]
fn a_flood_of_self_asserted_claims_leaves_the_store_to_pinned_agents() {
    let store = Redis::start(SMALL_STORE);
    let edge = Edge::start(&(store.setting() + NO_KERNEL));
    let claim = |_| Signing { key: key(9), proof: KeyProof::InHeader, ..Signing::by("anyone") }.request();
    let verdicts = flood(edge.address, 16, 25_000, claim);
    assert_eq!(Vec::from_iter(verdicts.keys()), ["200 self_asserted", "503 temperror"], "{verdicts:?}");
    assert_each(0..500, &["200 pass"], |_| edge.verdict(signed(GOOD)));
    assert_eq!(Client::from("127.0.0.7", edge.address).ask(claim(0)).verdict(), "200 self_asserted");
    assert_eq!(edge.count("/fleet/outages"), 0);
}

#[test]
fn a_vendor_that_fills_the_store_leaves_room_for_another() {
    let store = Redis::start(SMALL_STORE);
    let (edge, _dns) = edge_with(&txt("*._saip", 2), &(store.setting() + NO_KERNEL));
    let verdicts = flood(edge.address, 16, 25_000, |number| signed_with(2, &format!("{ZONE}.t.n{}", number % 50)));
    assert_eq!(Vec::from_iter(verdicts.keys()), ["200 pass", "503 temperror"], "{verdicts:?}");
    assert_each(0..200, &["200 pass"], |_| edge.verdict(signed(GOOD)));
    assert_eq!(edge.count("/fleet/outages"), 0);
    assert!(edge.count("/fleet/refused_entries") > 0);
    edge.process.logged("a vendor has used up its share of the fleet's store");
}

#[test]
fn forgeries_whose_bodies_stall_give_way_to_verified_agents() {
    let vendor = Vendor::default();
    let records = vendor.saip(&format!("keygen --protocol apertoid --id {ZONE}.apertoid.helper --out key"));
    let (edge, _dns) = edge_with(&records, &format!("{TLS}workers = 1\nlimits.requests = 8\ntimeouts.body = '5min'"));
    let request = vendor.post("/", "a body", "key");
    let stalled = [(); 16].map(|()| {
        let mut client = edge.client();
        client.write(&request[..request.len() - 3]).unwrap();
        client
    });
    wait_until("every place to be taken", || edge.count("/requests/temperror") == 8);
    assert_eq!([signed(GOOD), vendor.post("/", "a body", "key")].map(|request| edge.verdict(request)), ["200 pass"; 2]);
    drop(stalled);
}

#[test]
fn domains_whose_dns_has_gone_silent_hold_up_no_lookup_of_a_known_agent() {
    let slow = Vec::from_iter((0..16).map(|number| format!("slow{number}.example")));
    let records = txt("*._saip 1", 2);
    let dns =
        Dns::start(&Vec::from_iter(slow.iter().map(String::as_str).chain([ZONE]).map(|it| (it, Unsigned, &*records))));
    let relay = Relay::start(free_address(), dns.authority, Meddling::None);
    let edge = Edge::start(&(dns.settings(relay.address, "off") + NO_KERNEL));
    let ids = Vec::from_iter(slow.iter().flat_map(|domain| (0..16).map(move |number| format!("{domain}.t.n{number}"))));
    let known = format!("{ZONE}.t.known");
    assert_each(ids.iter().chain([&known]), &["200 pass"], |id| edge.verdict(signed_with(2, id)));
    wait_until("the records to end", || {
        edge.ask(signed_with(2, &known));
        relay.asked("t-known._saip.vendor.example.") > 2
    });

    *relay.meddling.lock() = Meddling::Ignore("slow");
    relay.names.lock().clear();
    let mut waiting = Vec::from_iter(ids.iter().map(|_| edge.client()));
    waiting.iter_mut().zip(&ids).for_each(|(client, id)| client.write(signed_with(2, id)).unwrap());
    wait_until("every place to be taken", || relay.asked(".example.") >= 128);
    wait_until("a lookup for the known agent", || {
        assert_eq!(edge.verdict(signed_with(2, &known)), "200 pass");
        relay.asked("t-known._saip.vendor.example.") > 0
    });
    assert_eq!(edge.count("/requests/temperror"), 0, "it has waited for a silent lookup to end");
}

#[test]
fn a_vendor_that_has_used_up_its_scores_leaves_some_for_another() {
    let letter = "aloi=crawl; aloi-exclude=/private";
    let wildcard = format!("*._saip TXT \"{}; {letter}\"", record(&key(2)));
    let dns = Dns::start(&[(ZONE, Unsigned, &wildcard), ("other.example", Unsigned, &wildcard)]);
    let edge = Edge::start(&(dns.settings(dns.authority, "off") + NO_KERNEL));
    let trespass = |id: &str| with_letter(2, id, letter, "/private");
    let verdicts = flood(edge.address, 32, 4200, |number| trespass(&format!("{ZONE}.t.n{number}")));
    assert_eq!(Vec::from_iter(verdicts), [("200 pass".into(), 4200)]);
    assert_eq!(edge.verdict(trespass("other.example.t.one")), "200 pass");
    let scored = |subject| edge.command(&format!("score {subject} --json")).matches("\"points\"").count();
    assert_eq!(["vendor.example.*.*", "other.example.*.*"].map(scored), [4096, 1]);
}

#[test]
fn rules_and_keys_that_share_an_instance_name_cost_a_request_no_lookups() {
    let dns = Dns::start(&[(ZONE, Unsigned, &(txt("x._saip", 2) + &txt("own-x._saip", 3)))]);
    let relay = Relay::start(free_address(), dns.authority, Meddling::None);
    let (mut settings, public) = (dns.settings(relay.address, "off") + NO_KERNEL, vendor_key().public_key());
    for number in 0..20_000 {
        writeln!(settings, "[[rule]]\nsubject = '{ZONE}.t{number}.x'\naction = 'block'").unwrap();
        writeln!(settings, "[[key]]\nsubject = 'acme.example.t{number}.x'\npublic = '{public}'").unwrap();
    }
    let edge = Edge::start(&settings);
    let requests = [
        signed_with(2, &format!("{ZONE}.another.x")),
        signed_with(3, &format!("{ZONE}.own.x")),
        signed("acme.example.t19999.x"),
    ];
    assert_eq!(requests.map(|request| edge.verdict(request)), ["403 blocked", "200 pass", "200 pass"]);
    assert_eq!(relay.asked(&format!("_saip.{ZONE}.")), 4, "{:?}", relay.names.lock());
}
