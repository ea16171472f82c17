//! `state.db`, the nonce journal, the audit log and the fleet's store.
//!
//! The release was used alike on one node and in a fleet, so both are asked the same.

use std::fs::File;

use saip_tests::process::{run, system, wait_for};
use saip_tests::redis::Redis;
use serde_json::Value;

use super::json::{assert_keeps_types, assert_keeps_values, released};
use super::site::{Clock, Site, fixture, text};
use crate::assert_holds;

const BLOCKED: &str = "403 blocked";
const PASS: &str = "200 pass";
const THROTTLED: &str = "429 throttled";

fn node(clock: Clock) -> Site {
    Site::start(&["node/state"], "", clock)
}

/// A new node, which has only the store to go by.
fn fleet(clock: Clock) -> (Site, Redis) {
    let store = Redis::start("");
    let load = format!("-p {}", store.address.port());
    assert!(
        !run(system("redis-cli", &load).stdin(File::open(fixture("fleet/store.txt")).unwrap()))
            .unwrap()
            .contains("ERR")
    );

    // A bucket holds the microsecond at which it is full again by the store's own clock, which cannot be set back.
    let keep_buckets_as_full = format!(
        "local elapsed = (redis.call('TIME')[1] - {}) * 1e6
         for _, key in ipairs(redis.call('KEYS', 'saip:r:*')) do
             local whole, fraction = redis.call('GET', key):match('(%d+)(.*)')
             redis.call('SET', key, string.format('%d', whole + elapsed) .. fraction)
         end",
        text("fleet/store-time.txt")
    );
    assert_eq!(run(system("redis-cli", &load).args(["EVAL", &keep_buckets_as_full, "0"])).unwrap().trim(), "");
    (Site::start(&[], &store.setting(), clock), store)
}

fn assert_rules_on_ids_hold(site: &Site) {
    for (id, verdict) in [
        ("acme.example.crawler.unruled", PASS),
        ("acme.crawler.short", BLOCKED),
        ("acme.example.crawler.short", BLOCKED),
        ("acme.example.scraper.any", BLOCKED),
        ("acme.example.scraper.friend", PASS),
        ("acme.agent-7", BLOCKED),
        ("acme.crawler.agent-7", PASS),
        ("backup-001", BLOCKED),
        ("nameless.crawler.any", BLOCKED),
        ("evil.example.crawler.any", BLOCKED),
        ("acme.example.crawler.paused", BLOCKED),
        ("acme.example.crawler.watched", "200 blocked"),
        ("acme.example.crawler.revoked", "403 revoked"),
        ("acme.example.fetcher.one", PASS),
        ("acme.example.fetcher.two", PASS),
        ("acme.example.fetcher.one", THROTTLED),
    ] {
        assert_eq!(site.verdict(id), verdict, "{id}");
    }
    assert_eq!(site.edge.count("/observed/blocked"), 1);
    assert_eq!(site.signed("plain.key --id acme.example.crawler.degraded").upstream("saip-class"), "2");
    assert_eq!(site.signed("apertoid.key --id vendor.example.apertoid.blocked").verdict(), BLOCKED);

    // The rule is still the one that its command names.
    site.edge.command("clear acme.crawler.short");
    assert_eq!(site.verdict("acme.crawler.short"), PASS);
}

fn assert_rules_on_directories_hold(site: &Site) {
    let is_blocked = |(key, directory)| {
        site.signed(&format!("{key} --protocol web-bot-auth --directory {directory}")).verdict() == BLOCKED
    };
    let ruled = ["https://pages.example/Eve/keys.json", "https://port.example:8443", "https://thumb.example"];
    assert_eq!(ruled.map(|directory| is_blocked(("other.key", directory))), [true; 3]);
    let neighbours = [
        ("other.key", "https://pages.example/bob/keys.json"),
        ("other.key", "https://unruled.example"),
        ("letter.key", "https://thumb.example"),
    ];
    assert_eq!(neighbours.map(is_blocked), [false; 3]);
}

fn assert_rules_on_networks_hold(site: &Site) {
    let observed = site.edge.count("/observed/blocked");
    let status = |client| site.ask_from(client, "/", "").status;
    assert_eq!(["192.0.2.1", "2001:db8::1", "198.51.100.1"].map(status), [403; 3]);
    assert_eq!(["192.0.2.7", "198.51.100.2", "198.51.100.3"].map(status), [200; 3]);
    assert_eq!(site.edge.count("/observed/blocked"), observed + 1);
}

fn assert_only_timed_rules_have_ended(site: &Site) {
    assert_eq!(["acme.crawler.paused", "acme.crawler.short"].map(|id| site.verdict(id)), [PASS, BLOCKED]);
    assert_eq!(["198.51.100.1", "192.0.2.1"].map(|client| site.ask_from(client, "/", "").status), [200, 403]);
}

fn assert_served_requests_are_replays(site: &Site, folder: &str) {
    for protocol in ["saip", "apertoid", "web-bot-auth"] {
        let reply = site.ask("/", &text(&format!("{folder}/served-{protocol}.txt")));
        assert_eq!(reply.verdict(), "403 nonce_reused", "{protocol}");
    }
}

fn assert_the_sequence_goes_on(site: &Site) {
    assert_eq!(site.edge.command("sequence acme.example.sensor.rolling"), "7\n");
    let signed = |flags| site.signed(&format!("rolling.key {flags}"));
    assert_eq!(signed("--seq-file old --seq 2 --alg ed25519").verdict(), "403 sequence_invalid");
    assert_eq!(signed("--seq-file weak --seq 7 --alg hmac-sha256").verdict(), "403 downgrade");
    // The agent's own file gives the number and the algorithm.
    let reply = signed("");
    assert_eq!((reply.verdict().as_str(), reply.header("saip-next-seq")), (PASS, "8"));
}

fn assert_the_score_goes_on(site: &Site, folder: &str) {
    let scores = || serde_json::from_str::<Value>(&site.edge.command("score --json")).unwrap();
    assert_keeps_values(&released(&format!("{folder}/score.json")), &scores());
    site.ask("/private", &site.sign("letter.key", "/private"));
    assert_eq!((scores().as_array().unwrap().len(), &scores()[0]["points"]), (1, &3.into()));
}

#[test]
fn a_node_keeps_its_rules() {
    let site = node(Clock::default());
    assert_rules_on_ids_hold(&site);
    assert_rules_on_directories_hold(&site);
    assert_rules_on_networks_hold(&site);
    assert_eq!(["acme.crawler.slow"; 3].map(|id| site.verdict(id)), [PASS, PASS, THROTTLED]);
}

#[test]
fn a_fleet_keeps_its_rules() {
    let (site, _store) = fleet(Clock::default());
    assert_rules_on_ids_hold(&site);
    assert_rules_on_directories_hold(&site);
    assert_rules_on_networks_hold(&site);
}

#[test]
fn a_rule_for_an_hour_still_ends() {
    assert_only_timed_rules_have_ended(&node(Clock::seconds_after_upgrade(3600)));
    assert_only_timed_rules_have_ended(&fleet(Clock::seconds_after_upgrade(3600)).0);
}

#[test]
fn a_node_refuses_what_the_release_served() {
    assert_served_requests_are_replays(&node(Clock::default()), "node");
}

#[test]
fn a_fleet_refuses_what_the_release_served() {
    assert_served_requests_are_replays(&fleet(Clock::default()).0, "fleet");
}

#[test]
fn a_node_keeps_its_sequences_scores_and_first_keys() {
    let site = node(Clock::default());
    assert_the_sequence_goes_on(&site);
    assert_the_score_goes_on(&site, "node");
    let newcomer = |key| site.signed(&format!("{key} --id newcomer.crawler.one --pk")).verdict();
    assert_eq!(["plain.key", "other.key"].map(newcomer), ["403 key_mismatch", PASS]);
}

#[test]
fn a_fleet_keeps_its_sequences_and_scores() {
    let (site, _store) = fleet(Clock::default());
    assert_the_sequence_goes_on(&site);
    assert_the_score_goes_on(&site, "fleet");
}

/// During a rolling upgrade both builds draw on the store, so buckets of other names would double each rate.
#[test]
fn a_fleet_draws_on_the_buckets_that_the_release_emptied() {
    let (site, _store) = fleet(Clock::default());
    assert_eq!(["acme.crawler.slow", "acme.fetcher.spent"].map(|id| site.verdict(id)), [THROTTLED; 2]);
    let at = |(target, key)| site.ask(target, &site.sign(key, target)).verdict();
    let another = "plain.key --id acme.crawler.another";
    assert_eq!([("/each", "plain.key"), ("/all", another), ("/each", another)].map(at), [THROTTLED, THROTTLED, PASS]);
    assert_eq!(["203.0.113.99", "203.0.113.98"].map(|client| site.ask_from(client, "/", "").status), [429, 200]);
}

#[test]
fn the_audit_log_is_read_and_continued() {
    let (site, old) = (Site::start(&["node/audit.log"], "", Clock::default()), text("node/audit.log"));
    let revealed = site.run("saip audit reveal --key keys/rolling.key --metadata geo=RS audit.log").unwrap();
    assert_holds(&revealed, "line 5 matches");

    assert_eq!(site.signed("plain.key").verdict(), PASS);
    let added = wait_for("a new line", || {
        let log = std::fs::read_to_string(site.edge.setup.path("audit.log")).unwrap();
        serde_json::from_str::<Value>(log.strip_prefix(&old).expect("the old lines stay")).ok()
    });
    let mut first: Value = serde_json::from_str(old.lines().next().unwrap()).unwrap();
    assert_keeps_types(&first, &added);
    first.as_object_mut().unwrap().retain(|name, _| !["time", "client", "header"].contains(&name.as_str()));
    assert_keeps_values(&first, &added);
}
