//! One daemon replaces another.

mod failures;
mod last_requests;
mod meanwhile;
mod sockets;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use saip_tests::agent::{GOOD, ROGUE, Signing, signed};
use saip_tests::client::{Client, connect};
use saip_tests::edge::{ANSWER_ALL, Edge, Setup, TLS};
use saip_tests::http2::Http2;
use saip_tests::origin;
use saip_tests::process::{PATIENCE, Process, run, system, wait_until};
use saip_tests::redis::Redis;

use crate::assert_holds;

/// Ends the load also if the test fails.
struct Load<'a>(&'a AtomicBool);

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Each sender connects anew only when it is told to, and fails on any other answer than the right one.
fn take_over_ten_times_under_load(settings: &str) {
    let (mut edge, is_done) =
        (Edge::start(&format!("{TLS}{ANSWER_ALL}kernel.mode = 'off'\n{settings}")), AtomicBool::new(false));
    edge.command(&format!("block {ROGUE}"));
    let address = edge.address;
    let socket = || connect(None, address, PATIENCE).unwrap();
    std::thread::scope(|scope| {
        let _load = Load(&is_done);
        scope.spawn(|| {
            let mut kept = Client::over(socket(), true);
            while !is_done.load(Relaxed) {
                let request = signed(GOOD);
                let reply = kept.ask(&request);
                assert_eq!(reply.verdict(), "200 pass");
                if reply.header("connection") == "close" {
                    kept = Client::over(socket(), true);
                }
                let others =
                    [(request, "403 nonce_reused"), (signed(ROGUE), "403 blocked"), (signed(GOOD), "200 pass")];
                for (request, verdict) in others {
                    assert_eq!(Client::over(socket(), true).ask(request).verdict(), verdict);
                }
            }
        });
        scope.spawn(|| {
            let mut kept = Http2::over(socket(), true);
            while !is_done.load(Relaxed) {
                match kept.signed(&Signing::by(GOOD)) {
                    Ok(reply) => assert_eq!(reply.verdict(), "200 pass"),
                    Err(error) if Http2::was_not_sent(&error) => kept = Http2::over(socket(), true),
                    Err(error) => panic!("{error:?}"),
                }
            }
        });
        for _ in 0..10 {
            wait_until("some load", || edge.count("/requests/pass") > 5);
            assert!(edge.take_over().wait().success());
        }
    });
}

#[test]
fn ten_take_overs_under_signed_load_lose_no_request_and_serve_no_replay_or_blocked_caller() {
    take_over_ten_times_under_load("");
}

#[test]
fn ten_take_overs_on_a_node_of_a_fleet_lose_no_request() {
    let store = Redis::start("");
    take_over_ten_times_under_load(&store.setting());
}

#[test]
fn a_download_ends_on_the_old_daemon_while_the_new_one_serves() {
    let (go_on, wait) = std::sync::mpsc::channel();
    let wait = parking_lot::Mutex::new(wait);
    let upstream = origin::scripted(move |headers, client| {
        client.write("HTTP/1.1 200 OK\r\nContent-Length: 4\r\nConnection: close\r\n\r\nab")?;
        if headers.contains_key("slow") {
            wait.lock().recv().unwrap_or(());
        }
        client.write("cd")
    });
    let mut edge = Edge::before(&upstream, "");
    let mut slow = edge.client();
    slow.write(Signing::by(GOOD).request_with("Slow: yes\r\n")).unwrap();
    assert_eq!(slow.head().unwrap().status, 200);
    let mut old = edge.take_over();
    assert_eq!((edge.ask(signed(GOOD)).status, edge.count("/requests/pass"), old.exit_status()), (200, 1, None));
    go_on.send(()).unwrap();
    assert_eq!(std::io::read_to_string(&mut slow.stream).unwrap(), "abcd");
    drop(slow);
    assert!(old.wait().success());
}

#[test]
fn with_no_daemon_running_it_starts_as_usual() {
    let setup = Setup::new(&origin::echo(), "");
    let edge = Edge::once_listening(Process::start(setup.daemon().arg("--take-over")), setup);
    assert_eq!(edge.verdict(signed(GOOD)), "200 pass");
}

#[test]
fn a_reload_starts_a_successor_only_for_another_program_or_a_change_that_needs_one() {
    let mut edge = Edge::start("");
    let (address, log) = (edge.address, edge.setup.path("log"));
    // The new daemon keeps the command's output open, and ends with the script.
    let script = r#"reload() { "$1" reload --or-take-over --config edge.toml >> log 2>&1; }
        trap 'kill $(sed -n "s/^process \(.*\) has taken over/\1/p" log | tail -n 1)' EXIT
        reload "$0"; echo unchanged >> log
        sed -i 's/workers = 2/workers = 3/' edge.toml; reload "$0"; echo changed >> log
        cp "$0" upgraded; reload ./upgraded; echo upgraded >> log
        reload ./upgraded; echo current >> log
        curl --silent --fail --noproxy '*' "http://$1/""#;
    let mut shell = system("sh", "-ec");
    shell.arg(script).arg(saip_tests::process::built("saip-edge")).arg(address.to_string());
    assert_holds(&run(shell.current_dir(edge.setup.folder.path())).unwrap(), "anonymous");
    let log = std::fs::read_to_string(log).unwrap();
    let steps = log.lines().filter(|line| !line.starts_with(|first: char| first.is_ascii_digit()));
    assert_eq!(
        Vec::from_iter(steps.filter_map(|line| line.split(' ').next())),
        [
            "reloaded",
            "unchanged",
            "reloaded",
            "warning:",
            "process",
            "changed",
            "process",
            "upgraded",
            "reloaded",
            "current"
        ]
    );
    assert!(edge.process.wait().success());
}

#[test]
fn the_load_tester_loses_no_request_over_http2_when_its_server_goes_away() {
    let mut edge = Edge::start("kernel.mode = 'off'");
    let mut bench = std::process::Command::new(saip_tests::process::built("saip-bench"));
    bench.args("--mix anonymous --http2 --rate 100 --duration 4s --timeout 60s --connections 16 --out".split(' '));
    let mut bench = Process::start(bench.arg(edge.setup.path("")).arg(format!("http://{}/", edge.address)));
    while bench.exit_status().is_none() {
        assert!(edge.take_over().wait().success());
    }
    let report: serde_json::Value =
        serde_json::from_slice(&std::fs::read(edge.setup.path("report.json")).unwrap()).unwrap();
    assert_eq!(report["kinds"]["anonymous"]["outcomes"], serde_json::json!({ "200": 400 }));
}
