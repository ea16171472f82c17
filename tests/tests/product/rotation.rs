//! Changing a key without a failed request.

use saip_tests::agent::now;
use saip_tests::edge::{ANSWER_ALL, Edge};
use saip_tests::vendor::{Vendor, ZONE, edge_with, with_lines};

#[test]
fn no_request_fails_while_a_published_key_is_rotated() {
    let vendor = Vendor::default();
    let [old, new] = ["1", "2"].map(|version| vendor.keygen(version, &format!("--key-version {version}")));
    let (edge, dns) = edge_with(&old, "");
    let overlap = |left: u64| vendor.get("/", &format!("2 --fallback 1 --fallback-expires {}", now() + left));
    assert_eq!([vendor.get("/", "1"), overlap(3600)].map(|request| edge.verdict(request)), ["200 pass"; 2]);

    // The edge holds the old answer for five more minutes.
    dns.publish(ZONE, &(old + &new));
    assert_eq!(
        [overlap(60), overlap(3600), vendor.get("/", "1"), vendor.get("/", "2")].map(|request| edge.verdict(request)),
        ["200 pass"; 4]
    );

    let ended = format!("SAIP-Key-Version: 2; fallback=1; fallback-expires={}\r\n", now() - 1);
    let late = |key| edge.verdict(with_lines(&vendor.get("/", key).replace("SAIP-Key-Version", "Other"), &ended));
    assert_eq!(["1", "2"].map(late), ["403 expired", "200 pass"]);
    assert_eq!(edge.verdict(vendor.get("/", "1")), "200 pass");
    assert_eq!(edge.verdict(vendor.get("/", "2").replace("Version: 2", "Version: 2; fallback=1")), "400 malformed");
}

#[test]
fn made_up_versions_cause_few_lookups() {
    use saip_tests::dns::{Dns, Meddling, Relay, Signing};
    let vendor = Vendor::default();
    let dns = Dns::start(&[(ZONE, Signing::Unsigned, &vendor.keygen("key", ""))]);
    let relay = Relay::start(saip_tests::process::free_address(), dns.authority, Meddling::None);
    let edge = Edge::start(&(dns.settings(relay.address, "off") + ANSWER_ALL));
    let forged = vendor.get("/signed", "key").replace("/signed", "/other");
    let mut client = edge.client();
    (0..200).for_each(|version| {
        assert_eq!(client.ask(with_lines(&forged, &format!("SAIP-Key-Version: {version}\r\n"))).status, 403)
    });
    assert!((2..20).contains(&relay.asked("crawler-one._saip.vendor.example.")));
}

#[test]
fn a_rolling_secret_is_rotated_and_its_sequence_goes_on() {
    let vendor = Vendor::default();
    let entries = ["1", "2"].map(|version| vendor.secret(version, &format!("--rolling --key-version {version}")));
    let edge = Edge::start(&entries.concat());
    let overlap = |left: u64| format!("2 --fallback 1 --fallback-expires {}", now() + left);
    let next =
        |key: String| edge.ask(vendor.get("/", &format!("{key} --seq-file seq"))).header("saip-next-seq").to_owned();
    assert_eq!(["1".into(), overlap(3600), overlap(60), "2".into()].map(next), ["1", "2", "3", "4"]);
}
