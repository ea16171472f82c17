//! `registry.db`, and what an edge and a vendor have kept of that registry.

use saip_tests::agent::get;
use saip_tests::client::Client;
use saip_tests::dns::Dns;
use saip_tests::process::{Process, wait_until};
use saip_tests::registry::Registry;
use serde_json::Value;

use super::json::{assert_keeps_values, released};
use super::site::{Clock, Site, copy, dns, text};

/// The registry, and an edge that follows it.
struct Upgraded {
    registry: Registry,
    site: Site,
    _dns: Dns,
}

impl Upgraded {
    fn start(edge_fixtures: &[&str]) -> Self {
        let (dns, clock) = (dns(), Clock::default());
        let mut registry = Registry::new(&dns, "");
        copy("registry/data", &registry.path(""));
        registry.key = text("registry/public.txt").trim().into();
        registry
            .process
            .insert(Process::start(registry.command().envs(clock.variables.clone())))
            .logged("listening on");
        let site = Site::start(edge_fixtures, &registry.setting(", key_file = 'keys/other.key', report = true"), clock);
        for name in ["old.key", "new.key", "revoked.key", "site.seed", "site.seed.seq", "checkpoint"] {
            copy(&format!("registry/{name}"), &site.edge.setup.path("keys"));
        }
        Self { registry, site, _dns: dns }
    }

    #[track_caller]
    fn as_vendor(&self, words: &str) -> String {
        self.site.run(&format!("saip {} --key keys/plain.key {words}", self.registry.words())).unwrap()
    }
}

#[test]
fn instances_seeds_names_and_revocations_reach_a_new_edge() {
    let upgraded = Upgraded::start(&[]);
    let site = &upgraded.site;
    let verdicts = ["old.key", "new.key", "site.seed", "revoked.key"].map(|key| site.signed(key).verdict());
    assert_eq!(verdicts, ["200 pass", "200 pass", "200 pass", "403 revoked"]);
    // The feed tells the edge of names and revocations too, and so would hide their loss from lookups.
    let lookup: Value = serde_json::from_str(&upgraded.as_vendor("lookup vend.sensor.revoked")).unwrap();
    assert_eq!(lookup["is_revoked"], true);
    // A pinned key is never looked up, so these come from the feed.
    wait_until("the feed", || site.verdict("vendor.example.pinned.pardoned") == "403 revoked");
    assert_eq!(site.verdict("vend.pinned.other"), "200 pass");
}

#[test]
fn the_vendor_the_reporting_edge_and_the_log_are_still_known() {
    let upgraded = Upgraded::start(&[]);
    let reports = || serde_json::from_str::<Value>(&upgraded.as_vendor("reports vendor.example")).unwrap();
    assert_keeps_values(&released("registry/reports.jsonl"), &reports());
    let request = upgraded.site.sign("new.key", "/");
    assert_eq!([(); 2].map(|()| upgraded.site.ask("/", &request).status), [200, 403]);
    wait_until("another report", || reports()["count"] == 2);

    upgraded.as_vendor("audit --checkpoint keys/checkpoint");
    let members: Value = serde_json::from_str(&upgraded.as_vendor("members")).unwrap();
    assert_eq!(members["key"], upgraded.registry.key.as_str());
}

#[test]
fn an_edge_keeps_the_names_and_revocations_that_it_has_learnt() {
    let site = Site::start(&["registry/state"], "", Clock::default());
    assert_eq!(["vend.pinned.other", "vend.pinned.revoked"].map(|id| site.verdict(id)), ["200 pass", "403 revoked"]);
}

#[test]
fn an_edge_resumes_the_feed_where_it_left_off() {
    let upgraded = Upgraded::start(&["registry/state"]);
    upgraded.as_vendor("revoke vendor.example.pinned.later");
    wait_until("the feed", || upgraded.site.verdict("vendor.example.pinned.later") == "403 revoked");
    // The operator has cleared this revocation. Reading the feed from its start would bring it back.
    assert_eq!(upgraded.site.verdict("vendor.example.pinned.pardoned"), "200 pass");
}

#[test]
fn the_registry_has_each_released_route() {
    let dns = dns();
    let mut registry = Registry::new(&dns, "");
    registry.start();
    let described = Client::new(registry.address).ask(get("/openapi.json", "")).json();
    for route in text("interface/registry-routes.txt").lines() {
        let (method, path) = route.split_once(' ').unwrap();
        assert!(described["paths"][path][method].is_object(), "{route}");
    }
}
