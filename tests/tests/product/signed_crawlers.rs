//! A signature proves who has signed, and so excuses a crawler's `User-Agent` only if it is that crawler's own.

use saip_tests::agent::{get, key};
use saip_tests::directory::FETCHING;
use saip_tests::dns::{Dns, Signing};
use saip_tests::edge::{Edge, TLS};
use saip_tests::vendor::{Vendor, with_lines};

use crate::web_bot_auth::published;
use crate::{assert_each, directory_urls};

const CRAWLER: &str = "[[crawler]]\nuser_agent = 'Googlebot'\ndomains = ['googlebot.example', 'google.example']\n";
const USER_AGENT: &str = "User-Agent: Mozilla/5.0 (compatible; Googlebot/2.1)\r\n";

const OWN: [&str; 3] = ["googlebot.example", "google.example", "crawl.google.example"];
const OTHERS: [&str; 3] = ["bot.example", "notgoogle.example", "google.example.bot.example"];

/// Every vendor signs for itself, and only the crawler's own may do so with its `User-Agent`.
#[track_caller]
fn assert_only_its_own_vendors_pass(edge: &Edge, signed_by: impl Fn(&str) -> String) {
    let verdict = |vendor: &str, lines| {
        let reply = edge.ask(with_lines(&signed_by(vendor), lines));
        format!("{} {}", reply.verdict(), reply.upstream("saip-class")).trim_end().to_owned()
    };
    assert_each(OTHERS, &["200 pass 3"], |vendor| verdict(vendor, "User-Agent: OtherBot/1.0\r\n"));
    assert_each(OWN, &["200 pass 3"], |vendor| verdict(vendor, USER_AGENT));
    assert_each(OTHERS, &["403 unproven_claim"], |vendor| verdict(vendor, USER_AGENT));
}

fn start(records: &str, settings: &str) -> (Edge, Dns) {
    let dns = Dns::start(&[("example", Signing::Unsigned, records)]);
    let resolver = dns.settings(dns.authority, "off");
    (Edge::start(&format!("{TLS}{FETCHING}{resolver}kernel.mode = 'off'\n{settings}")), dns)
}

/// Makes a key file for each vendor, named for its domain, and gives their records.
fn keygen(signer: &Vendor, protocol: &str) -> String {
    let keygen =
        |vendor| signer.saip(&format!("keygen --protocol {protocol} --id {vendor}.{protocol}.one --out {vendor}"));
    OWN.into_iter().chain(OTHERS).map(keygen).collect()
}

#[test]
fn another_vendors_saip_signature_does_not_excuse_a_crawlers_user_agent() {
    let signer = Vendor::default();
    let (edge, _dns) = start(&keygen(&signer, "saip"), CRAWLER);
    assert_only_its_own_vendors_pass(&edge, |vendor| signer.get("/", vendor));
}

#[test]
fn another_vendors_apertoid_signature_does_not_excuse_a_crawlers_user_agent() {
    let signer = Vendor::default();
    let (edge, _dns) = start(&keygen(&signer, "apertoid"), CRAWLER);
    assert_only_its_own_vendors_pass(&edge, |vendor| signer.get("/", vendor));
}

#[test]
fn another_vendors_signature_does_not_stand_in_for_that_of_a_crawler_that_always_signs() {
    let signer = Vendor::default();
    let (edge, _dns) = start(&keygen(&signer, "apertoid"), &format!("{CRAWLER}proof = 'apertoid'"));
    assert_eq!(edge.verdict(get("/", USER_AGENT)), "403 unproven_claim");
    assert_only_its_own_vendors_pass(&edge, |vendor| signer.get("/", vendor));
}

#[test]
fn another_vendors_pinned_web_bot_auth_key_does_not_excuse_a_crawlers_user_agent() {
    let seeds = || OWN.into_iter().chain(OTHERS).zip(2..);
    let pin = |(vendor, seed)| format!("[[key]]\nsubject = '{vendor}.*.*'\npublic = '{}'\n", key(seed).public_key());
    let (edge, _dns) = start("", &(seeds().map(pin).collect::<String>() + CRAWLER));
    assert_only_its_own_vendors_pass(&edge, |vendor| {
        directory_urls::signed(seeds().find(|(name, _)| *name == vendor).unwrap().1, None)
    });
}

#[test]
fn a_key_from_another_vendors_directory_does_not_excuse_a_crawlers_user_agent() {
    let (signer, _directory) = published();
    let (edge, _dns) = start("", CRAWLER);
    let verdict = |lines| edge.verdict(with_lines(&signer.post("/", "", "key"), lines));
    assert_eq!(["User-Agent: OtherBot/1.0\r\n", USER_AGENT].map(verdict), ["200 pass", "403 unproven_claim"]);
}
