//! Certificates from a real ACME server, Pebble.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;
use saip_tests::agent::get;
use saip_tests::client::Client;
use saip_tests::dns::{Dns, Signing};
use saip_tests::edge::{Edge, Setup, TLS};
use saip_tests::process::{Process, free_address, in_repository, run, system, wait_until};
use saip_tests::redis::Redis;
use serde_json::json;

use crate::assert_holds;
use crate::reloaded_settings::reload_with;

const ISSUED: &str = "a certificate has been issued";
const YEAR: u32 = 365 * 86_400;

/// Every name under site.example leads to loopback, where it checks at the ports of `http` and `https`.
struct Authority {
    process: Option<Process>,
    files: Setup,
    dns: Dns,
    directory: SocketAddr,
    management: SocketAddr,
    http: SocketAddr,
    https: SocketAddr,
}

impl Authority {
    fn new() -> Self {
        let dns = Dns::start(&[("site.example", Signing::Unsigned, "@ 60 A 127.0.0.1\n* 60 A 127.0.0.1")]);
        let [directory, management, http, https] = [(); 4].map(|()| free_address());
        Self { process: None, files: Setup::new("", ""), dns, directory, management, http, https }
    }

    /// Each start has a new root, and knows no account.
    fn start(&mut self, lifetime: u32) {
        let config = json!({ "pebble": {
            "listenAddress": self.directory, "managementListenAddress": self.management,
            "certificate": "tls.crt", "privateKey": "tls.key",
            "httpPort": self.http.port(), "tlsPort": self.https.port(), "certificateValidityPeriod": lifetime,
        } });
        fs::write(self.files.path("pebble.json"), config.to_string()).unwrap();
        let mut pebble = system("pebble", &format!("-config pebble.json -dnsserver {}", self.dns.authority));
        pebble.envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_WFE_NONCEREJECT", "0"), ("PEBBLE_AUTHZREUSE", "0")]);
        self.process = Some(Process::start(pebble.current_dir(self.files.folder.path())));
        let root = format!(
            "--silent --fail --noproxy * --cacert tls.crt --output root.crt https://{}/roots/0",
            self.management
        );
        wait_until("Pebble", || {
            TcpStream::connect(self.directory).is_ok()
                && run(system("curl", &root).current_dir(self.files.folder.path())).is_ok()
        });
    }

    fn started(lifetime: u32) -> Self {
        let mut authority = Self::new();
        authority.start(lifetime);
        authority
    }

    fn settings(&self, address: SocketAddr, names: &[&str]) -> String {
        format!(
            "listen = {{ address = '{address}', tls.acme = {names:?} }}
             acme = {{ directory = 'https://{}/dir', ca_file = 'tls.crt', email = 'admin@site.example' }}\n",
            self.directory
        )
    }

    /// Whether a client that trusts only this authority is served.
    fn vouches_for(&self, edge: &Edge, name: &str) -> bool {
        edge.serves_as(name, &self.files.path("root.crt"))
    }

    fn issued(&self) -> usize {
        self.process.as_ref().unwrap().log().matches("Issued certificate serial").count()
    }
}

#[test]
fn each_name_gets_a_certificate_that_outlasts_a_restart_and_a_bad_name_holds_up_no_other() {
    let authority = Authority::started(YEAR);
    let edge = Edge::start(&authority.settings(authority.https, &["absent.example", "Site.Example."]));
    edge.process.logged(ISSUED);
    assert!(authority.vouches_for(&edge, "site.example"));
    let status = edge.command("status");
    assert_holds(
        &status,
        "absent.example (acme): not yet issued; the last order has FAILED: the authority could not confirm",
    );
    assert_holds(&status, "site.example (acme): until 20");

    edge.reload(&authority.settings(authority.https, &["site.example", "www.site.example"]));
    wait_until("the added name", || authority.vouches_for(&edge, "www.site.example"));
    let edge = edge.restart_after(Signal::KILL);
    assert!(authority.vouches_for(&edge, "site.example") && authority.vouches_for(&edge, "www.site.example"));
    assert_eq!(authority.issued(), 2);
    let folder = fs::read_dir(edge.setup.path("state/acme")).unwrap().next().unwrap().unwrap().path();
    assert_eq!(
        Vec::from_iter(fs::read_dir(folder).unwrap().map(|it| it.unwrap().metadata().unwrap().mode() & 0o777)),
        [0o600; 3]
    );
}

#[test]
fn a_redirecting_listener_answers_the_authority_and_a_file_serves_until_then() {
    let mut authority = Authority::new();
    let settings = authority
        .settings(free_address(), &["site.example"])
        .replace("tls.acme", "tls.certificate = 'tls.crt', tls.key = 'tls.key', tls.acme");
    let edge = Edge::start(&settings);
    edge.process.logged("cannot get a certificate");
    assert_eq!(edge.ask(get("/", "")).status, 200);

    authority.start(YEAR);
    // After one failure it is the turn of port 443, where nothing listens, and then that of port 80.
    let redirect = format!("[[listen]]\naddress = '{}'\nrole = 'redirect'", authority.http);
    wait_until("the certificate", || {
        reload_with(&edge, &settings, &redirect).unwrap();
        authority.vouches_for(&edge, "site.example")
    });
    assert_eq!(edge.ask(get("/", "")).status, 200);
    assert_eq!(Client::new(authority.http).ask(get("/.well-known/acme-challenge/other", "")).status, 301);
}

#[test]
fn a_failed_renewal_keeps_the_old_certificate_and_is_tried_again() {
    let mut authority = Authority::started(12);
    let edge = Edge::start(&authority.settings(authority.https, &["site.example"]));
    edge.process.logged(ISSUED);
    let first = edge.count("/certificates/0/not_after");
    authority.process = None;
    edge.process.logged("trying again in 10s");
    assert_eq!(edge.count("/certificates/0/not_after"), first);
    let words = format!("--silent --fail --insecure --noproxy * https://{}/", edge.address);
    run(&mut system("curl", &words)).unwrap();

    wait_until("its end", || edge.command("status").contains("site.example (acme): EXPIRED since"));

    authority.start(YEAR);
    wait_until("the renewal", || authority.vouches_for(&edge, "site.example"));
    assert_eq!(edge.status()["certificates"][0]["error"], json!(null));
}

#[test]
fn a_fleet_orders_once_and_the_node_that_is_asked_need_not_be_the_one_that_orders() {
    let (authority, store) = (Authority::started(YEAR), Redis::start(""));
    let start = |address| Edge::start(&(authority.settings(address, &["site.example"]) + &store.setting()));
    let settings = authority.settings(authority.https, &["site.example"]) + &store.setting();
    // The authority asks this one, which cannot order for as long as it has another directory.
    let asked = Edge::start(&settings.replace("/dir", "/absent"));
    let mut nodes = vec![start(free_address()), start(free_address())];
    wait_until("the order", || authority.issued() > 0);
    asked.reload(&settings);
    nodes.push(asked);
    wait_until("every node", || nodes.iter().all(|node| authority.vouches_for(node, "site.example")));

    // A node that starts puts its certificate back.
    store.ask("flushall");
    let restarted = nodes.pop().unwrap().restart_after(Signal::TERM);
    wait_until("the store to have it", || store.ask("keys saip:acme:certificate:*").contains("site.example"));
    let newcomer = start(free_address());
    wait_until("the new node", || {
        [&restarted, &newcomer].iter().all(|node| authority.vouches_for(node, "site.example"))
    });
    assert_eq!(authority.issued(), 1);
}

#[test]
fn the_alert_fires_for_a_certificate_that_is_missing_or_overdue_whatever_its_lifetime() {
    let metrics = free_address();
    let edge = Edge::start(&format!("{TLS}admin.http = '{metrics}'"));
    let scraped = String::from_utf8(Client::new(metrics).ask(get("/metrics", "")).body).unwrap();
    let end = edge.count("/certificates/0/not_after");
    assert_holds(
        &scraped,
        &format!("saip_certificate_expiry_timestamp_seconds{{name=\"localhost\",source=\"file\"}} {end}\n"),
    );

    // Each with its lifetime and what is left of that, in days. Prometheus's tests begin at the time 0.
    let cases = [("missing", 0, 0), ("overdue", 90, 13), ("due", 90, 29), ("short", 6, 3), ("short-overdue", 6, 1)];
    let series = cases.iter().flat_map(|(name, life, left)| {
        [("start", left - life), ("expiry", *left)].map(|(kind, days)| {
            json!({ "series": format!("saip_certificate_{kind}_timestamp_seconds{{name='{name}'}}"), "values": format!("{}+0x30", days * 86_400) })
        })
    });
    let firing = ["missing", "overdue", "short-overdue"]
        .map(|name| json!({ "labels": format!("{{name='{name}'}}"), "value": 1 }));
    let query = "count by (name) (ALERTS{alertname='SaipEdgeCertificateExpiring', alertstate='firing'})";
    let test = json!({ "rule_files": [in_repository("deploy/monitoring/alerts.yaml")], "tests": [{
        "interval": "1m", "input_series": Vec::from_iter(series),
        "promql_expr_test": [{ "expr": query, "eval_time": "20m", "exp_samples": firing }],
    }] });
    fs::write(edge.setup.path("test.yaml"), test.to_string()).unwrap();
    run(system("promtool", "test rules").arg(edge.setup.path("test.yaml"))).unwrap();
}
