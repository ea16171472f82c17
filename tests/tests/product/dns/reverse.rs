//! Crawlers whose addresses have several names.

use saip_tests::agent::get;
use saip_tests::client::Client;
use saip_tests::dns::Signing::{Bogus, Nsec, Unsigned};
use saip_tests::dns::{Dns, Meddling, Relay};
use saip_tests::edge::Edge;
use saip_tests::process::free_address;

use crate::assert_each;

/// The last byte of an address in 192.0.2.0/24, and its names. Only `real` has those addresses.
fn dns_with(names: &[(u8, &str)]) -> Dns {
    let pointers = names.iter().flat_map(|(byte, hosts)| hosts.split(' ').map(move |host| (byte, host)));
    let pointers: String = pointers.map(|(byte, host)| format!("{byte}.moved PTR {host}.example.\n")).collect();
    let hosts: String = names.iter().map(|(byte, _)| format!("real A 192.0.2.{byte}\n")).collect();
    // Nothing answers for `lame`, so Unbound gives SERVFAIL.
    let hosts = hosts + "elsewhere A 198.51.100.1\nlame NS nowhere.\nloop CNAME loop";
    Dns::start(&[
        ("search.example", Unsigned, &hosts),
        ("bogus.search.example", Bogus, "@ A 192.0.2.1"),
        ("in-addr.arpa", Nsec, &(pointers + "2.0.192 DNAME moved")),
    ])
}

fn start(settings: &str) -> Edge {
    Edge::start(&format!(
        "{settings}kernel.mode = 'off'
         listen.trusted_proxies = ['127.0.0.2']
         crawler = [{{ user_agent = 'SearchBot', domains = ['search.example'], id = 'search.example.crawler.one' }}]"
    ))
}

fn verdict(edge: &Edge, byte: u8) -> String {
    let request = get("/", &format!("User-Agent: SearchBot/1.0\r\nX-Forwarded-For: 192.0.2.{byte}\r\n"));
    Client::from("127.0.0.2", edge.address).ask(request).verdict()
}

#[test]
fn one_name_that_has_the_address_confirms_it_whatever_the_others_do() {
    let crowd: String = (0..100).map(|number| format!("customer{number}.hosting ")).collect();
    let crowd = crowd + "real.search";
    let confirmed = [
        (1, "a.hosting b.hosting c.hosting real.search"),
        (2, &*crowd),
        (3, "a.search b.search elsewhere.search real.search"),
        (4, "lame.search real.search"),
        (5, "bogus.search loop.search real.search"),
    ];
    let dns = dns_with(&[&confirmed[..], &[(6, "a.search elsewhere.search"), (7, "a.search lame.search")]].concat());
    for dnssec in ["validate", "off"] {
        let edge = start(&dns.settings(dns.resolver, dnssec));
        assert_each(confirmed, &["200 partial"], |(byte, _)| verdict(&edge, *byte));
        assert_eq!([6, 7].map(|byte| verdict(&edge, byte)), ["403 unproven_claim", "503 temperror"]);
    }
}

#[test]
fn an_impostor_with_many_names_costs_ten_lookups() {
    let names: Vec<_> = (0..30).map(|number| format!("h{number}.search")).collect();
    let dns = dns_with(&[(1, &names.join(" "))]);
    let relay = Relay::start(free_address(), dns.authority, Meddling::None);
    assert_eq!(verdict(&start(&dns.settings(relay.address, "off")), 1), "403 unproven_claim");
    let mut asked = relay.names.lock().clone();
    asked.retain(|name| name.ends_with("search.example."));
    asked.sort();
    asked.dedup();
    assert_eq!(asked.len(), 10);
}

#[test]
fn signed_names_may_come_in_capitals() {
    let dns = dns_with(&[(1, "away.search real.search")]);
    let relay = Relay::start(free_address(), dns.resolver, Meddling::Replace("real", "REAL"));
    assert_eq!(verdict(&start(&dns.settings(relay.address, "validate")), 1), "200 partial");
}
