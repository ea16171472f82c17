//! Resolvers that fail, alone and beside a good one.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use saip_tests::agent::signed_with;
use saip_tests::dns::Signing::{Bogus, Nsec, Unsigned};
use saip_tests::dns::{Dns, Meddling, Relay};
use saip_tests::edge::Edge;
use saip_tests::process::{Process, free_address, wait_until};

use super::txt;
use crate::{assert_each, assert_holds};

const NOERROR: u8 = 0;
const FORMERR: u8 = 1;
const SERVFAIL: u8 = 2;
const NXDOMAIN: u8 = 3;
const NOTIMP: u8 = 4;
const REFUSED: u8 = 5;
const UNASSIGNED: u8 = 13;

fn three_zones() -> Dns {
    let keys = txt("*._saip", 2);
    Dns::start(&[("signed.example", Nsec, &keys), ("plain.example", Unsigned, &keys), ("bogus.example", Bogus, &keys)])
}

fn verdict(edge: &Edge, zone: &str, instance: impl std::fmt::Display) -> String {
    edge.verdict(signed_with(2, &format!("{zone}.example.t.{instance}")))
}

fn unbound(dns: &Dns, options: &str) -> (SocketAddr, Process) {
    let address = free_address();
    (address, dns.another_resolver(&format!("127.0.0.1@{}", address.port()), options))
}

fn relay(server: SocketAddr, meddling: Meddling) -> SocketAddr {
    Relay::start(free_address(), server, meddling).address
}

#[test]
fn a_quicker_resolver_that_says_nothing_about_the_name_gives_way_to_a_good_one() {
    let dns = three_zones();
    let good = relay(dns.resolver, Meddling::Delay(Duration::from_millis(10)));
    let (closed_to_us, _closed) = unbound(&dns, "access-control: 127.0.0.0/8 refuse");
    let (refusing, _refusing) = unbound(&dns, "local-zone: example. always_refuse");
    let (failing, _failing) = unbound(&dns, "do-not-query-localhost: yes");
    let meddled = [FORMERR, NOTIMP, UNASSIGNED].map(Meddling::Header).into_iter();
    let meddled = meddled.chain([Meddling::Lame, Meddling::Truncate, Meddling::CutShort, Meddling::StripDnssec]);
    let real = [("ACL", closed_to_us), ("REFUSED", refusing), ("SERVFAIL", failing), ("ICMP", free_address())];
    let all = (real.map(|(name, address)| (name.to_owned(), address)).into_iter())
        .chain(meddled.map(|meddling| (format!("{meddling:?}"), relay(dns.resolver, meddling))));
    assert_each(all, &["200 pass, 200 pass, 503 temperror, 403 key_unknown"], |(_, bad)| {
        let edge = Edge::start(&dns.settings_for_all(&[*bad, good], "validate"));
        ["signed", "plain", "bogus", "absent"].map(|zone| verdict(&edge, zone, "x")).join(", ")
    });
}

#[test]
fn a_referral_is_not_taken_for_the_absence_of_a_key() {
    let (dns, parent) = (three_zones(), Dns::start(&[("example", Unsigned, "plain NS ns.")]));
    let good = relay(dns.resolver, Meddling::Delay(Duration::from_millis(10)));
    let verdicts = [&[parent.authority, good][..], &[parent.authority]]
        .map(|servers| verdict(&Edge::start(&dns.settings_for_all(servers, "off")), "plain", "x"));
    assert_eq!(verdicts, ["200 pass", "503 temperror"]);
}

#[test]
fn silent_resolvers_before_a_good_one_delay_only_the_first_lookup() {
    let (dns, silent) = (three_zones(), [(); 4].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap()));
    let servers: Vec<_> = silent.iter().map(|socket| socket.local_addr().unwrap()).chain([dns.resolver]).collect();
    let edge = Edge::start(&dns.settings_for_all(&servers, "validate"));
    assert_eq!(verdict(&edge, "signed", "first"), "200 pass");
    let start = Instant::now();
    assert_each(0..10, &["200 pass"], |instance| verdict(&edge, "signed", instance));
    // With their head starts, they would take twelve seconds.
    assert!(start.elapsed() < Duration::from_secs(6), "{:?}", start.elapsed());
}

#[test]
fn a_denial_by_the_first_resolver_is_final() {
    let (dns, empty) = (three_zones(), Dns::start(&[]));
    let first = relay(empty.authority, Meddling::Delay(Duration::from_millis(10)));
    let edge = Edge::start(&dns.settings_for_all(&[first, dns.authority], "off"));
    assert_eq!(verdict(&edge, "plain", "x"), "403 key_unknown");
}

#[test]
fn a_lone_resolvers_failure_is_named() {
    let dns = three_zones();
    for (server, cause) in [
        (free_address(), "cannot be reached (connection refused)"),
        (relay(dns.resolver, Meddling::Header(REFUSED)), "answered `Query Refused`"),
        (relay(dns.resolver, Meddling::Lame), "does not look up names for this host"),
    ] {
        let reply = Edge::start(&dns.settings(server, "off")).ask(signed_with(2, "plain.example.t.x"));
        assert_eq!(reply.verdict(), "503 temperror");
        assert_holds(&reply.detail(), cause);
    }
}

#[test]
fn edns_is_given_up_only_if_dnssec_is_off() {
    let dns = three_zones();
    let old = relay(dns.authority, Meddling::NoEdns);
    let verdicts = ["off", "validate"].map(|dnssec| verdict(&Edge::start(&dns.settings(old, dnssec)), "bogus", "x"));
    assert_eq!(verdicts, ["200 pass", "503 temperror"]);
}

/// Knot does not validate, so nothing but the edge stands between the bogus zone and a pass.
#[test]
fn no_answer_to_the_probe_lets_a_broken_signature_pass() {
    let dns = three_zones();
    let meddlings = [REFUSED, NOTIMP, FORMERR, SERVFAIL, NXDOMAIN, NOERROR].map(Meddling::NoKeys).into_iter();
    let meddlings = meddlings.chain([Meddling::Lame, Meddling::Truncate]);
    assert_each(meddlings, &["503 temperror, then 503 temperror and 200 pass"], |meddling| {
        let relay = Relay::start(free_address(), dns.authority, *meddling);
        let edge = Edge::start(&dns.settings(relay.address, "validate"));
        let during = verdict(&edge, "bogus", "during");
        *relay.meddling.lock() = Meddling::None;
        format!("{during}, then {} and {}", verdict(&edge, "bogus", "after"), verdict(&edge, "signed", "after"))
    });
}

#[test]
fn validation_begins_when_a_resolver_stops_stripping_and_never_ends() {
    let dns = three_zones();
    let relay = Relay::start(free_address(), dns.authority, Meddling::StripDnssec);
    let edge = Edge::start(&dns.settings(relay.address, "validate"));
    edge.process.logged("strips DNSSEC records");
    *relay.meddling.lock() = Meddling::None;
    assert_eq!(verdict(&edge, "bogus", "signed"), "503 temperror");
    wait_until("the next probe", || edge.status()["dnssec"] == "validating");
    *relay.meddling.lock() = Meddling::StripDnssec;
    assert_eq!(verdict(&edge, "bogus", "stripped"), "503 temperror");
}
