//! What other programs read from a running edge: headers, routes, metrics, the status and the load tester's report.

use std::net::SocketAddr;

use saip_tests::agent::get;
use saip_tests::client::Client;
use saip_tests::process::free_address;
use saip_tests::redis::Redis;
use serde_json::Value;

use super::json::{assert_keeps_types, assert_keeps_values, released};
use super::site::{Site, text};

struct Monitored {
    site: Site,
    admin: SocketAddr,
    _store: Redis,
}

impl Monitored {
    fn start(kernel: &str) -> Self {
        let (admin, store) = (free_address(), Redis::start(""));
        let site = Site::new(&format!("{}admin.http = '{admin}'\nkernel.mode = '{kernel}'", store.setting()));
        site.edge.command("throttle acme.example.crawler.slow --rate 1/day --for 1h");
        Self { site, admin, _store: store }
    }

    /// The released types and series that it lacks, of those that `is_wanted` picks.
    fn lost_metrics(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
        let metrics = String::from_utf8(Client::new(self.admin).ask(get("/metrics", "")).body).unwrap();
        let has =
            |old: &str| metrics.lines().any(|new| new == old || new.rsplit_once(' ').is_some_and(|it| it.0 == old));
        text("interface/metrics.txt").lines().filter(|old| is_wanted(old) && !has(old)).map(String::from).collect()
    }
}

#[test]
fn the_upstream_and_the_agent_get_the_released_headers() {
    for mode in ["enforce", "observe"] {
        let site = Site::new(&format!("mode = '{mode}'"));
        for old in released("interface/headers.json")[mode].as_array().unwrap() {
            let [key, target] = ["key", "target"].map(|name| old[name].as_str().unwrap());
            let reply = site.ask(target, &if key.is_empty() { String::new() } else { site.sign(key, target) });
            assert_eq!(old["status"], reply.status, "{key}");
            let headers = reply.headers.keys().map(|name| (name.as_str(), reply.header(name.as_str())));
            assert_keeps_values(&old["agent"], &headers.collect());
            match old.get("upstream") {
                Some(headers) => assert_keeps_values(headers, &reply.json()["headers"]),
                None => assert_keeps_types(&old["problem"], &reply.json()),
            }
        }
    }
}

#[test]
fn the_routes_the_metrics_and_the_status_are_kept() {
    let monitored = Monitored::start("off");
    for route in text("interface/admin-routes.txt").lines() {
        assert_eq!(Client::new(monitored.admin).ask(get(route, "")).status, 200, "{route}");
    }
    let needs_no_kernel = |line: &str| !line.contains("saip_kernel_") || line.contains("saip_kernel_loaded");
    assert_eq!(monitored.lost_metrics(needs_no_kernel), [""; 0]);
    let mut status = released("interface/status.json");
    status["kernel"] = Value::Null;
    assert_keeps_types(&status, &monitored.site.edge.status());
}

#[test]
fn the_load_tester_writes_the_released_report() {
    let site = Site::new("");
    let load = "--key keys/plain.key --requests 20 --connections 1 --timeout 60s --out out";
    site.run(&format!("saip-bench http://{}/ {load}", site.edge.address)).unwrap();
    let report: Value =
        serde_json::from_slice(&std::fs::read(site.edge.setup.path("out/report.json")).unwrap()).unwrap();
    let old = released("interface/report.json");
    assert_keeps_types(&old, &report);
    assert_eq!(report["kinds"]["honest"]["outcomes"], old["kinds"]["honest"]["outcomes"]);
}

mod as_root {
    use super::*;

    #[test]
    fn the_metrics_and_the_status_of_the_kernel_are_kept() {
        let monitored = Monitored::start("require");
        assert_eq!(monitored.lost_metrics(|_| true), [""; 0]);
        assert_keeps_types(&released("interface/status.json"), &monitored.site.edge.status());
    }
}
