//! Metrics, alerts, probes, logs and `top`.

use std::io::Write;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use rustix::process::Signal;
use saip_tests::agent::{GOOD, ROGUE, forged, get, signed};
use saip_tests::client::Client;
use saip_tests::edge::{Edge, Setup};
use saip_tests::origin;
use saip_tests::process::{PATIENCE, Process, built, free_address, in_repository, run, system, wait_until};
use saip_tests::redis::Redis;
use serde_json::Value;

use crate::assert_holds;

#[test]
fn promtool_accepts_the_metrics_and_the_alerts_and_the_dashboard_use_only_those() {
    let (address, store) = (free_address(), Redis::start(""));
    let edge = Edge::start(&format!("{}admin.http = '{address}'\n{}", saip_tests::edge::TLS, store.setting()));
    let scrape = || String::from_utf8(Client::new(address).ask(get("/metrics", "")).body).unwrap();
    let lines = scrape().lines().count();
    (0..20).for_each(|number| assert_eq!(edge.ask(signed(&format!("{GOOD}{number}"))).status, 200));
    let metrics = scrape();
    assert_eq!(metrics.lines().count(), lines);
    assert_holds(&metrics, "saip_verdict_seconds_count 20\n");
    let (reader, mut writer) = std::io::pipe().unwrap();
    writer.write_all(metrics.as_bytes()).map(|()| drop(writer)).unwrap();
    run(system("promtool", "check metrics").stdin(reader)).unwrap();

    let [alerts, dashboard] = ["alerts.yaml", "dashboard.json"]
        .map(|name| std::fs::read_to_string(in_repository("deploy/monitoring").join(name)).unwrap());
    let panels = serde_json::from_str::<Value>(&dashboard).unwrap()["panels"].take();
    let queries = panels
        .as_array()
        .unwrap()
        .iter()
        .map(|panel| format!("      - {{ record: panel, expr: {} }}\n", panel["targets"][0]["expr"]));
    let rules = alerts + &queries.collect::<String>().replace("$__rate_interval", "1m");
    std::fs::write(edge.setup.path("rules.yaml"), &rules).unwrap();
    assert_holds(
        &run(system("promtool", "check rules --lint none").arg(edge.setup.path("rules.yaml"))).unwrap(),
        &format!("SUCCESS: {} rules found", rules.matches("expr:").count()),
    );
    for name in rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| word.starts_with("saip_")) {
        assert!(metrics.lines().any(|line| line.split([' ', '{']).any(|word| word == name)), "{name}");
    }
}

#[test]
fn each_line_of_the_json_log_is_an_object() {
    let (address, setup) = (free_address(), Setup::new(&origin::echo(), ""));
    setup.configure(&format!("listen.address = '{address}'"));
    let process = Process::start(setup.daemon().args(["--log-format", "json"]));
    process.logged("listening on");
    Client::new(address).ask(forged(GOOD));
    process.logged("sig_invalid");
    let lines: Vec<Value> = process.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["subject"] == GOOD && line["result"] == "sig_invalid"));
}

#[test]
fn top_shows_who_is_calling_in_a_terminal_and_quits() {
    let edge = Edge::start("");
    let tmux = |words: &str| {
        let mut command = system("tmux", "-S");
        command.arg(edge.setup.path("tmux")).args(words.split(' '));
        command
    };
    run(tmux("new-session -d -x 120")
        .arg(built("saip-edge"))
        .args(["top", "--config"])
        .arg(edge.setup.path("edge.toml")))
    .unwrap();
    wait_until("both callers to be shown", || {
        assert_eq!([signed(GOOD), forged(ROGUE)].map(|request| edge.ask(request).status), [200, 403]);
        let screen = run(&mut tmux("capture-pane -p")).unwrap();
        let shows = |words: [&str; 3]| screen.lines().any(|line| words.iter().all(|word| line.contains(word)));
        shows([GOOD, "verified", "pass"]) && shows([ROGUE, "claimed", "sig_invalid"])
    });
    run(&mut tmux("send-keys q")).unwrap();
    wait_until("it to quit", || run(&mut tmux("has-session")).is_err());
    assert_holds(&edge.command("top --once"), "kernel: ");
}

#[test]
fn a_draining_edge_is_healthy_but_not_ready() {
    let address = free_address();
    let edge = Edge::start(&format!("admin.http = '{address}'"));
    let probe = |path| Client::new(address).ask(get(path, "")).status;
    assert_eq!(["/healthz", "/readyz", "/other"].map(probe), [200, 200, 404]);

    // The drain waits for this request's body.
    let mut client = edge.client();
    let head = "POST / HTTP/1.1\r\nHost: site.example\r\nContent-Length: 1\r\n\r\n";
    client.write(head).unwrap();
    wait_until("the request", || edge.count("/requests/anonymous") == 1);
    edge.process.signal(Signal::TERM);
    wait_until("the drain", || probe("/readyz") == 503);
    assert_eq!(probe("/healthz"), 200);
    assert_eq!(client.ask("x").status, 200);
}

#[test]
fn idle_connections_do_not_keep_a_probe_waiting() {
    let address = free_address();
    let _edge = Edge::start(&format!("admin.http = '{address}'"));
    let mut idle: Vec<_> = (0..64).map(|_| Client::new(address)).collect();
    assert_eq!(Client::new(address).ask(get("/readyz", "")).status, 200);
    // Had the probe waited for the idle ones to time out, none of them would be left.
    assert_eq!(idle[32].ask(get("/readyz", "")).status, 200);
    assert!(idle[0].is_closed());
}

#[test]
fn a_service_manager_on_an_abstract_socket_is_told_when_the_daemon_is_ready() {
    let name = format!("saip-test-{}", std::process::id());
    let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let setup = Setup::new(&origin::echo(), "");
    let _daemon = Process::start(setup.daemon().env("NOTIFY_SOCKET", format!("@{name}")));
    let mut told = [0; 64];
    let len = manager.recv(&mut told).unwrap();
    assert_eq!(&told[..len], b"READY=1\n");
}
