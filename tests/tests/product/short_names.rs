//! A live rule that names a vendor by its short name outlasts a change to `[vendors]`.

use rustix::process::Signal;
use saip_proto::KeyProof;
use saip_tests::agent::{Signing, key, signed, vendor_key};
use saip_tests::dns::{self, Dns};
use saip_tests::edge::Edge;
use saip_tests::process::wait_until;
use saip_tests::redis::Redis;

use crate::assert_each;

const BEFORE: &str = "vendors.acme = 'acme.example'\n";
const AFTER: &str = "vendors.acme = 'moved.example'\n";

const RULED: [&str; 3] = ["acme.crawler.revoked", "acme.crawler.blocked", "acme.crawler.throttled"];
const COMMANDS: [&str; 3] =
    ["revoke acme.crawler.revoked", "block acme.crawler.blocked", "throttle acme.crawler.throttled --rate 1/day"];
const REFUSALS: [&str; 3] = ["403 revoked", "403 blocked", "429 throttled"];

/// One key signs for every vendor, so only a rule can refuse it.
fn settings(more: &str) -> String {
    format!("kernel.mode = 'off'\nkey = [{{ subject = '*.*.*', public = '{}' }}]\n{more}", vendor_key().public_key())
}

fn reload(edge: Edge, settings: &str) -> Edge {
    edge.reload(settings);
    edge
}

fn restart(edge: Edge, settings: &str) -> Edge {
    edge.setup.configure(settings);
    edge.restart_after(Signal::KILL)
}

/// The verdict on the second of two requests, since a throttle may have a token for the first.
fn verdict(edge: &Edge, id: &str) -> String {
    edge.ask(signed(id));
    edge.verdict(signed(id))
}

fn rule_count(edge: &Edge) -> usize {
    edge.status()["rules"].as_array().unwrap().len()
}

/// Once the short name has moved on, each rule is listed for the earlier domain too, and is cleared by that name.
fn clear_all(edge: &Edge) {
    RULED.iter().for_each(|id| drop(edge.command(&format!("clear {id}"))));
    assert_eq!((RULED.map(|id| verdict(edge, id)), rule_count(edge)), (["200 pass"; 3].map(String::from), RULED.len()));
    RULED.iter().for_each(|id| drop(edge.command(&format!("clear {}", id.replace("acme", "acme.example")))));
}

#[track_caller]
fn assert_rules_hold(edge: &Edge, domains: usize) {
    assert_eq!(verdict(edge, "acme.crawler.other"), "200 pass");
    assert_eq!(RULED.map(|id| verdict(edge, id)), REFUSALS);
    assert_eq!(rule_count(edge), domains * RULED.len());
}

fn rules_outlast(change: fn(Edge, &str) -> Edge, vendors: &str) {
    let edge = Edge::start(&settings(BEFORE));
    COMMANDS.iter().for_each(|words| drop(edge.command(words)));
    assert_rules_hold(&edge, 1);
    let edge = change(edge, &settings(vendors));
    assert_rules_hold(&edge, 2);

    clear_all(&edge);
    assert_eq!((RULED.map(|id| verdict(&edge, id)), rule_count(&edge)), (["200 pass"; 3].map(String::from), 0));
    let edge = change(edge, &settings(BEFORE));
    assert_eq!(RULED.map(|id| verdict(&edge, id)), ["200 pass"; 3]);
}

fn a_fleets_rules_outlast(change: fn(Edge, &str) -> Edge) {
    let store = Redis::start("");
    let [before, after] = [BEFORE, AFTER].map(|vendors| settings(&(store.setting() + vendors)));
    let [first, second] = [(); 2].map(|()| Edge::start(&before));
    COMMANDS.iter().for_each(|words| drop(first.command(words)));
    wait_until("the rules to spread", || rule_count(&second) == RULED.len());

    // The last node has never known the earlier domain.
    let nodes = [change(first, &after), change(second, &after), Edge::start(&after)];
    for node in &nodes {
        assert_rules_hold(node, 2);
    }

    clear_all(&nodes[2]);
    for node in &nodes {
        wait_until("the rules to go", || rule_count(node) == 0);
        assert_eq!(RULED.map(|id| verdict(node, id)), ["200 pass"; 3]);
    }
    assert_eq!(rule_count(&Edge::start(&before)), 0);
}

#[test]
fn a_rule_outlasts_a_reload_that_gives_its_vendor_another_domain() {
    rules_outlast(reload, AFTER);
}

#[test]
fn a_rule_outlasts_a_restart_that_gives_its_vendor_another_domain() {
    rules_outlast(restart, AFTER);
}

#[test]
fn a_rule_outlasts_a_reload_that_leaves_its_vendor_without_a_domain() {
    rules_outlast(reload, "");
}

#[test]
fn a_fleets_rule_outlasts_reloads_that_give_its_vendor_another_domain() {
    a_fleets_rules_outlast(reload);
}

#[test]
fn a_fleets_rule_outlasts_restarts_that_give_its_vendor_another_domain() {
    a_fleets_rules_outlast(restart);
}

#[test]
fn a_revoked_agent_cannot_return_under_its_vendors_earlier_or_later_domain() {
    let edge = Edge::start(&settings(BEFORE));
    edge.command("revoke acme.crawler.a");
    assert_eq!(edge.verdict(signed("moved.example.crawler.a")), "200 pass");
    edge.reload(&settings(AFTER));
    assert_each(["acme.example.crawler.a", "moved.example.crawler.a"], &["403 revoked"], |id| edge.verdict(signed(id)));
}

#[test]
fn a_key_that_was_trusted_on_first_use_still_binds_its_id_once_the_vendor_has_a_domain() {
    let dns = Dns::start(&[("acme.example", dns::Signing::Unsigned, "")]);
    let settings = format!("key = []\nstateless = 'trust_first_use'\n{}", dns.settings(dns.authority, "off"));
    let by = |seed| Signing { key: key(seed), proof: KeyProof::InHeader, ..Signing::by("acme.crawler.x") }.request();
    let edge = Edge::start(&settings);
    assert_eq!(edge.verdict(by(1)), "200 pass");
    edge.reload(&(settings + BEFORE));
    assert_eq!([2, 1].map(|seed| edge.verdict(by(seed))), ["403 key_mismatch", "200 pass"]);
    edge.command("forget acme.crawler.x");
    assert_eq!(edge.verdict(by(2)), "200 pass");
}
