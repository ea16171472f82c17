//! Where chains of trust begin and end: anchors below the root, and unsigned zones above signed ones.

use std::net::SocketAddr;

use saip_tests::agent::signed_with;
use saip_tests::dns::Signing::{Bogus, Island, Nsec, Unsigned};
use saip_tests::dns::{Dns, Meddling, Relay};
use saip_tests::edge::{Edge, Setup};
use saip_tests::origin;
use saip_tests::process::{free_address, run};

use super::txt;
use crate::{assert_each, assert_holds};

fn private_dns() -> Dns {
    let key = txt("*._saip", 2);
    Dns::start(&[
        ("corp.example", Island, &key),
        ("signed.corp.example", Nsec, &key),
        ("plain.corp.example", Unsigned, &key),
        ("public.example", Nsec, &key),
    ])
}

fn setup(server: SocketAddr, dnssec: &str, anchors: &str) -> Setup {
    let settings = format!("dns = {{ servers = ['{server}'], dnssec = '{dnssec}', trust_anchor_file = 'anchors' }}");
    let setup = Setup::new(&origin::echo(), &settings);
    std::fs::write(setup.path("anchors"), anchors).unwrap();
    setup
}

fn verdicts(edge: &Edge) -> String {
    let verdict = |zone| edge.verdict(signed_with(2, &format!("{zone}.example.t.x")));
    ["corp", "absent.corp", "signed.corp", "plain.corp", "public"].map(verdict).join(", ")
}

#[test]
fn an_anchor_secures_its_zone_and_those_below_and_leaves_the_rest_to_the_root() {
    let dns = private_dns();
    let [key, digest, root] =
        [("corp.example", "dnskey"), ("corp.example", "ds"), (".", "ds")].map(|(zone, kind)| dns.anchor(zone, kind));
    // Without an anchor of its own, this private root is held against IANA's keys.
    for (anchors, dnssec, expected) in [
        (key.clone(), "validate", "200 pass, 403 key_unknown, 200 pass, 200 pass, 503 temperror"),
        (digest, "require", "200 pass, 403 key_unknown, 200 pass, 503 temperror, 503 temperror"),
        (key + &root, "require", "200 pass, 403 key_unknown, 200 pass, 503 temperror, 200 pass"),
        (root.clone(), "validate", "200 pass, 403 key_unknown, 200 pass, 200 pass, 200 pass"),
        (root, "require", "503 temperror, 503 temperror, 503 temperror, 503 temperror, 200 pass"),
    ] {
        assert_eq!(verdicts(&setup(dns.resolver, dnssec, &anchors).start()), expected, "{anchors}");
    }
}

#[test]
fn an_anchor_serves_where_the_resolver_knows_no_root() {
    let (dns, address) = (private_dns(), free_address());
    let options = "local-zone: . always_refuse\n local-zone: corp.example. transparent\n module-config: iterator";
    let _resolver = dns.another_resolver(&format!("127.0.0.1@{}", address.port()), options);
    let edge = setup(address, "validate", &dns.anchor("corp.example", "dnskey")).start();
    assert_eq!(verdicts(&edge), "200 pass, 403 key_unknown, 200 pass, 200 pass, 503 temperror");
    assert_eq!(edge.status()["dnssec"], "validating");
}

#[test]
fn under_an_anchor_nothing_passes_unsigned_although_the_parent_calls_the_zone_unsigned() {
    let dns = private_dns();
    let (root, own) = (dns.anchor(".", "dnskey"), dns.anchor("corp.example", "dnskey"));
    let others = ["dnskey", "ds"].map(|kind| dns.anchor("public.example", kind).replace("public.", "corp."));
    let cases = [
        (Meddling::StripTexts, &own),
        (Meddling::Replace("saip1", "saip2"), &own),
        (Meddling::None, &others[0]),
        (Meddling::None, &others[1]),
    ];
    assert_each(cases, &["its DNSSEC signatures are bogus"], |(meddling, anchor)| {
        let relay = Relay::start(free_address(), dns.resolver, *meddling);
        let edge = setup(relay.address, "validate", &format!("{root}{anchor}")).start();
        let detail = edge.ask(signed_with(2, "corp.example.t.x")).detail();
        detail.rsplit(": ").next().unwrap().into()
    });
}

#[test]
fn a_resolver_that_strips_signatures_lets_nothing_pass_under_an_anchor_even_by_an_alias() {
    let (key, alias) = (txt("*._saip", 2), "_saip CNAME x._saip.corp.example.");
    let zones = [("corp.example", Island, &*key), ("alias.example", Unsigned, alias), ("public.example", Nsec, &key)];
    let dns = Dns::start(&zones);
    let anchors = dns.anchor(".", "dnskey") + &dns.anchor("corp.example", "ds");
    for (meddling, expected) in [(Meddling::None, "200 pass"), (Meddling::StripDnssec, "503 temperror")] {
        let relay = Relay::start(free_address(), dns.resolver, meddling);
        let edge = setup(relay.address, "validate", &anchors).start();
        let verdicts =
            ["corp", "alias", "public"].map(|zone| edge.verdict(signed_with(2, &format!("{zone}.example.t.x"))));
        assert_eq!(verdicts, [expected, expected, "200 pass"]);
    }
}

#[test]
fn a_zone_below_an_unsigned_one_is_unsigned_whatever_ds_record_it_has() {
    let key = txt("_saip", 2);
    let zones = [("a.example", Unsigned, ""), ("good.a.example", Nsec, &*key), ("bad.a.example", Bogus, &key)];
    let dns = Dns::start(&[&zones[..], &[("b.example", Nsec, ""), ("bad.b.example", Bogus, &key)]].concat());
    let verdicts = |dnssec| {
        let edge = Edge::start(&dns.settings(dns.resolver, dnssec));
        ["good.a", "bad.a", "bad.b"].map(|zone| edge.verdict(signed_with(2, &format!("{zone}.example.t.x"))))
    };
    assert_eq!(verdicts("validate"), ["200 pass", "200 pass", "503 temperror"]);
    assert_eq!(verdicts("require"), ["503 temperror"; 3]);
}

#[test]
fn a_line_that_is_no_anchor_is_named() {
    let setup = setup(free_address(), "validate", "; ours\ncorp.example. IN A 192.0.2.1\n");
    assert_holds(&run(&mut setup.daemon()).unwrap_err(), "line 2 is not a DNSKEY or DS record");
}
