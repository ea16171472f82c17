//! CNAME and DNAME records, within and between signed and unsigned zones.

use saip_tests::agent::signed_with;
use saip_tests::client::Client;
use saip_tests::dns::Signing::{Bogus, Nsec, Nsec3, Unsigned};
use saip_tests::dns::{Dns, Meddling};
use saip_tests::edge::Edge;

use super::{through_relay, txt};
use crate::{assert_each, assert_holds};

const ZONES: [&str; 4] = ["nsec", "nsec3", "plain", "bogus"];
const ALIASES: [&str; 4] = ["cname", "wildcard", "dname", "chain"];

/// In each zone, `ALIAS-ZONE-END` is a vendor whose record is reached by such an alias to `END` in that zone.
fn linked_zones() -> Dns {
    let mut records = txt("_saip.key", 2) + &txt("*.wild", 2) + "_saip.other A 192.0.2.1\n";
    for (zone, end) in ZONES.iter().flat_map(|zone| ["key", "wild", "other", "absent"].map(|end| (zone, end))) {
        records += &format!(
            "_saip.cname-{zone}-{end} CNAME _saip.{end}.{zone}.example.
*.wildcard-{zone}-{end} CNAME _saip.{end}.{zone}.example.
dname-{zone}-{end} DNAME {end}.{zone}.example.
chain-{zone}-{end} DNAME wildcard-{zone}-{end}.nsec3.example.\n"
        );
    }
    Dns::start(&[
        ("nsec.example", Nsec, &records),
        ("nsec3.example", Nsec3, &records),
        ("plain.example", Unsigned, &records),
        ("bogus.example", Bogus, &records),
    ])
}

#[test]
fn each_link_of_a_chain_is_judged_in_its_own_zone() {
    let dns = linked_zones();
    for (dnssec, refused) in [("validate", &["bogus"][..]), ("require", &["bogus", "plain"])] {
        let edge = Edge::start(&dns.settings(dns.resolver, dnssec));
        let routes = ZONES.iter().flat_map(|from| ZONES.iter().flat_map(move |to| ALIASES.map(|by| (from, by, to))));
        let (refused, followed): (Vec<_>, _) =
            routes.partition(|(from, _, to)| refused.contains(from) || refused.contains(to));
        let mut hosts = 1..=u8::MAX;
        let mut verdicts = |(from, by, to): &(&&str, &str, &&str)| {
            // One address that asked for all these missing keys would be a suspect, whose lookups are limited.
            let source = format!("127.0.1.{}", hosts.next().unwrap());
            let verdict = |end| {
                let request = signed_with(2, &format!("{by}-{to}-{end}.{from}.example.t.x"));
                Client::from(&source, edge.address).ask(request).verdict()
            };
            ["key", "wild", "other", "absent"].map(verdict).join(", ")
        };
        assert_each(followed, &["200 pass, 200 pass, 403 key_unknown, 403 key_unknown"], &mut verdicts);
        assert_each(refused, &[&["503 temperror"; 4].join(", ")], verdicts);
    }
}

#[test]
fn an_instances_signature_is_partial_when_its_vendors_networks_cannot_be_looked_up() {
    let keys = txt("t-x._saip.sound", 2) + &txt("t-x._saip.broken", 2);
    let dns = Dns::start(&[
        ("vendor.example", Nsec, &(keys + "_saip.broken CNAME _saip.bogus.example.")),
        ("bogus.example", Bogus, &txt("_saip", 3)),
    ]);
    let edge = Edge::start(&dns.settings(dns.resolver, "validate"));
    let verdict = |vendor| edge.verdict(signed_with(2, &format!("{vendor}.vendor.example.t.x")));
    assert_eq!(["sound", "broken"].map(verdict), ["200 pass", "200 partial"]);
}

#[test]
fn a_dname_may_come_in_capitals_but_may_not_be_changed() {
    let records = [txt("_saip.first", 2), txt("_saip.other", 3), "moved DNAME first".into()].concat();
    let dns = Dns::start(&[("vendor.example", Nsec, &records)]);
    let ask =
        |meddling, seed| through_relay(&dns, meddling, "validate").0.ask(signed_with(seed, "moved.vendor.example.t.x"));
    assert_eq!(ask(Meddling::Replace("first", "FIRST"), 2).verdict(), "200 pass");
    assert_holds(&ask(Meddling::Replace("first", "other"), 3).detail(), "DNSSEC signatures are bogus");
    assert_holds(&ask(Meddling::StripTexts, 2).detail(), "DNSSEC signatures are bogus");
}

#[test]
fn aliases_that_loop_are_a_temperror() {
    let dns = Dns::start(&[
        ("a.example", Nsec, "loop DNAME loop.b.example."),
        ("b.example", Nsec, "loop DNAME loop.a.example."),
    ]);
    let reply = Edge::start(&dns.settings(dns.authority, "validate")).ask(signed_with(2, "loop.a.example.t.x"));
    assert_eq!(reply.verdict(), "503 temperror");
    assert_holds(&reply.detail(), "loop or run too deep");
}
