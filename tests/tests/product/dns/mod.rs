//! Keys from DNS, through a real Unbound and Knot.

mod aliases;
mod anchors;
mod as_root;
mod flawed_records;
mod resolvers;
mod reverse;

use std::thread::scope;
use std::time::Duration;

use saip_proto::KeyProof;
use saip_tests::agent::{Signing, key, now, record, signed_with};
use saip_tests::dns::Signing::{Bogus, Nsec, Nsec3, Unsigned};
use saip_tests::dns::{Dns, Meddling, Relay};
use saip_tests::edge::{ANSWER_ALL, Edge, Setup};
use saip_tests::process::{free_address, run, wait_until};

use crate::assert_holds;

/// A zone-file line for the key with this seed.
pub fn txt(name: &str, seed: u8) -> String {
    format!("{name} TXT \"{}\"\n", record(&key(seed)))
}

fn through_relay(dns: &Dns, meddling: Meddling, dnssec: &str) -> (Edge, Relay) {
    let relay = Relay::start(free_address(), dns.resolver, meddling);
    (Edge::start(&(dns.settings(relay.address, dnssec) + ANSWER_ALL)), relay)
}

#[test]
fn signed_unsigned_and_bogus_zones_are_told_apart() {
    let keys = txt("_saip", 2);
    let dns = Dns::start(&[
        ("nsec.example", Nsec, &keys),
        ("nsec3.example", Nsec3, &keys),
        ("unsigned.example", Unsigned, &keys),
        ("bogus.example", Bogus, &keys),
    ]);
    let ask = |edge: &Edge, zone| edge.ask(signed_with(2, &format!("{zone}.example.crawler.x")));
    let verdicts = |edge: &Edge| ["nsec", "nsec3", "unsigned", "bogus", "absent"].map(|zone| ask(edge, zone).verdict());

    let edge = Edge::start(&dns.settings(dns.resolver, "validate"));
    assert_eq!(verdicts(&edge), ["200 pass", "200 pass", "200 pass", "503 temperror", "403 key_unknown"]);
    assert_holds(&ask(&edge, "bogus").detail(), "DNSSEC signatures are bogus");

    let edge = Edge::start(&dns.settings(dns.resolver, "require"));
    assert_eq!(verdicts(&edge), ["200 pass", "200 pass", "503 temperror", "503 temperror", "403 key_unknown"]);
    assert_holds(&ask(&edge, "unsigned").detail(), "is not signed");
}

#[test]
fn an_answer_that_is_changed_on_its_way_is_bogus() {
    let dns = Dns::start(&[("vendor.example", Nsec, &txt("_saip", 2))]);
    let (edge, _) = through_relay(&dns, Meddling::Replace("saip1", "saip2"), "validate");
    assert_holds(&edge.ask(signed_with(2, "vendor.example.crawler.x")).detail(), "DNSSEC signatures are bogus");
}

#[test]
fn a_wildcards_answer_cannot_be_passed_off_for_a_name_that_has_its_own_record() {
    let dns = Dns::start(&[("vendor.example", Nsec, &(txt("*._saip", 2) + &txt("t-owned._saip", 3)))]);
    let (edge, _) = through_relay(&dns, Meddling::Substitute(b"t-owned", b"t-other"), "validate");
    assert_eq!(edge.verdict(signed_with(2, "vendor.example.t.any")), "200 pass");
    assert_holds(&edge.ask(signed_with(2, "vendor.example.t.owned")).detail(), "DNSSEC signatures are bogus");
}

#[test]
fn the_search_stops_at_the_first_record_and_an_rcert_needs_its_instances() {
    let lapsed = format!("crawler-old._saip TXT \"{}; exp={}\"\n", record(&key(2)), now() - 10);
    let records = [txt("_saip", 2), txt("crawler-a._saip", 3), txt("b._saip", 4), txt("b._saip", 5), lapsed].concat();
    let dns = Dns::start(&[("vendor.example", Nsec, &records)]);
    let edge = Edge::start(&(dns.settings(dns.resolver, "require") + "vendors.short = 'vendor.example'"));
    let one_time = key(9);
    let certified =
        |seed, id| Signing { key: key(seed), proof: KeyProof::OneTime(&one_time), ..Signing::by(id) }.request();
    for (request, verdict) in [
        (signed_with(2, "vendor.example.crawler.any"), "200 pass"),
        (signed_with(2, "short.crawler.any"), "200 pass"),
        (signed_with(3, "vendor.example.crawler.a"), "200 pass"),
        (signed_with(2, "vendor.example.crawler.a"), "403 sig_invalid"),
        (signed_with(4, "vendor.example.crawler.b"), "200 pass"),
        (signed_with(5, "vendor.example.backup.b"), "200 pass"),
        (signed_with(2, "vendor.example.crawler.old"), "403 expired"),
        (certified(3, "vendor.example.crawler.a"), "200 pass"),
        (certified(2, "vendor.example.crawler.a"), "403 sig_invalid"),
        (certified(2, "vendor.example.crawler.any"), "403 key_unknown"),
    ] {
        assert_eq!(edge.verdict(&request), verdict, "{request}");
    }
    edge.command("block vendor.example.crawler.b");
    assert_eq!(edge.verdict(signed_with(4, "vendor.example.renamed.b")), "403 blocked");
    let respelled = || edge.verdict(signed_with(3, "vendor.example.other.crawler-a"));
    assert_eq!(respelled(), "200 pass");
    edge.command("block vendor.example.crawler.*");
    assert_eq!(respelled(), "403 blocked");
}

#[test]
fn a_key_is_found_among_the_records_that_zones_really_hold() {
    let text = record(&key(2));
    let (start, end) = text.split_at(30);
    let noise: String = (0..12).map(|number| format!("large._saip TXT \"{number}{}\"\n", "x".repeat(200))).collect();
    let records = format!(
        "split._saip TXT \"{start}\" \"{end}\"\n\
         halves._saip TXT \"{start}\"\nhalves._saip TXT \"{end}\"\n\
         crowded._saip TXT \"v=spf1 -all\"\ncrowded._saip TXT \"v=saip1; pk=!\"\ncrowded._saip TXT \"\\255\"\n{}\
         alias._saip CNAME keys.wild.example.\ndangling._saip CNAME nothing\n{noise}{}",
        txt("crowded._saip", 2),
        txt("large._saip", 2),
    );
    let wild = format!("* TXT \"v=spf1 -all\"\n*._saip TXT \"parked\"\n{}{}", txt("_saip", 2), txt("keys", 2));
    for signing in [Unsigned, Nsec, Nsec3] {
        let every = txt("*._saip", 2) + "*.linked CNAME keys.wild.example.\n*.parked A 192.0.2.1";
        let zones = [
            ("vendor.example", signing, &*records),
            ("wild.example", signing, &wild),
            ("any.example", signing, &every),
        ];
        let dns = Dns::start(&zones);
        let edge = Edge::start(&dns.settings(dns.resolver, "validate"));
        for id in ["split", "crowded", "alias", "large"].map(|name| format!("vendor.example.t.{name}")) {
            let reply = edge.ask(signed_with(2, &id));
            assert_eq!(reply.verdict(), "200 pass", "{signing:?} {id} {}", reply.detail());
        }
        for id in ["wild.example.t.x", "any.example.t.x", "linked.any.example.t.x"] {
            let reply = edge.ask(signed_with(2, id));
            assert_eq!(reply.verdict(), "200 pass", "{signing:?} {id} {}", reply.detail());
        }
        for id in ["vendor.example.t.dangling", "parked.any.example.t.x"] {
            assert_eq!(edge.verdict(signed_with(2, id)), "403 key_unknown", "{signing:?} {id}");
        }
        let halves = edge.ask(signed_with(2, "vendor.example.t.halves"));
        assert_holds(&halves.detail(), "the record at halves._saip.vendor.example. cannot be used");
    }
}

#[test]
fn a_truncated_answer_without_tcp_is_a_temperror_and_is_not_kept() {
    let dns = Dns::start(&[("vendor.example", Unsigned, &txt("t-x._saip", 2))]);
    let (edge, relay) = through_relay(&dns, Meddling::Truncate, "off");
    assert_eq!(edge.verdict(signed_with(2, "vendor.example.t.x")), "503 temperror");
    *relay.meddling.lock() = Meddling::None;
    wait_until("the key", || edge.verdict(signed_with(2, "vendor.example.t.x")) == "200 pass");
    assert!(relay.asked("t-x._saip.vendor.example.") > 1);
}

#[test]
fn a_resolver_that_strips_dnssec_is_named_at_the_start() {
    let dns = Dns::start(&[("vendor.example", Nsec, &txt("_saip", 2))]);
    let (edge, relay) = through_relay(&dns, Meddling::StripDnssec, "validate");
    edge.process.logged("strips DNSSEC records");
    assert_eq!(edge.status()["dnssec_stripped"], true);
    assert_eq!(edge.verdict(signed_with(2, "vendor.example.t.x")), "200 pass");

    let strict = Setup::new("http://127.0.0.1:9", &dns.settings(relay.address, "require"));
    assert_holds(&run(&mut strict.daemon()).unwrap_err(), "strips DNSSEC records");
}

#[test]
fn lookups_are_merged_and_kept_for_their_ttl_and_no_longer() {
    let dns = Dns::start(&[("vendor.example", Unsigned, &(txt("t-long._saip", 2) + &txt("t-brief._saip 1", 2)))]);
    let (edge, relay) = through_relay(&dns, Meddling::Delay(Duration::from_millis(100)), "off");
    let verdict = |instance| edge.verdict(signed_with(2, &format!("vendor.example.t.{instance}")));
    scope(|scope| (0..20).for_each(|_| drop(scope.spawn(|| assert_eq!(verdict("long"), "200 pass")))));
    assert_eq!(
        [verdict("absent"), verdict("absent"), verdict("brief")],
        ["403 key_unknown", "403 key_unknown", "200 pass"]
    );
    assert_eq!(
        ["t-long._saip.vendor.example.", "t-absent._saip.vendor.example."].map(|name| relay.asked(name)),
        [1, 1]
    );

    *relay.meddling.lock() = Meddling::Truncate;
    std::thread::sleep(Duration::from_millis(1100));
    assert_eq!([verdict("brief"), verdict("long")], ["503 temperror", "200 pass"]);
}

#[test]
fn a_revocation_binds_a_request_that_is_waiting_for_dns() {
    let dns = Dns::start(&[("vendor.example", Unsigned, &txt("t-x._saip", 2))]);
    let (edge, relay) = through_relay(&dns, Meddling::Hold, "off");
    let mut client = edge.client();
    client.write(signed_with(2, "vendor.example.t.x")).unwrap();
    wait_until("the lookup", || relay.asked("vendor.example.") > 0);
    edge.command("revoke vendor.example.t.x");
    *relay.meddling.lock() = Meddling::None;
    assert_eq!(client.reply().unwrap().verdict(), "403 revoked");
}

#[test]
fn a_failing_resolver_does_not_switch_validation_off() {
    let dns = Dns::start(&[("vendor.example", Bogus, &txt("_saip", 2))]);
    let (edge, relay) = through_relay(&dns, Meddling::Fail, "validate");
    assert_holds(&edge.process.logged("cannot tell whether"), "Server Failure");
    *relay.meddling.lock() = Meddling::None;
    assert_holds(&edge.ask(signed_with(2, "vendor.example.t.x")).detail(), "DNSSEC signatures are bogus");
}

#[test]
fn a_hundred_thousand_made_up_ids_cost_few_lookups_and_known_agents_nothing() {
    const CONNECTIONS: usize = 50;
    let dns = Dns::start(&[("vendor.example", Unsigned, &txt("t-known._saip 3", 2))]);
    let (edge, relay) = through_relay(&dns, Meddling::None, "off");
    let (mut known, template) = (edge.client(), signed_with(3, "vendor.example.t.number"));
    let mut ask_as_known = || assert_eq!(known.ask(signed_with(2, "vendor.example.t.known")).verdict(), "200 pass");
    ask_as_known();
    scope(|scope| {
        let flood = |first: usize| {
            let (mut client, template) = (edge.client(), &template);
            scope.spawn(move || {
                for number in (first..100_000).step_by(CONNECTIONS) {
                    assert!([403, 503].contains(&client.ask(template.replace("number", &number.to_string())).status));
                }
            })
        };
        let flooders: Vec<_> = (0..CONNECTIONS).map(flood).collect();
        while !flooders.iter().all(|flooder| flooder.is_finished()) {
            ask_as_known();
        }
    });
    // Suspects of each of two standings share 200 lookups a second.
    let allowed = 1000 + 400 * (edge.count("/uptime_seconds") as usize + 1);
    assert!(relay.asked(".") < allowed, "{} lookups", relay.asked("."));
}
