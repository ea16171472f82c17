//! Take-overs that do not come about.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::os::unix::net::{UnixListener, UnixStream};

use saip_tests::agent::{GOOD, ROGUE, signed};
use saip_tests::edge::{Edge, Setup};
use saip_tests::origin;
use saip_tests::process::{Process, run};

use crate::assert_holds;

#[track_caller]
fn assert_carries_on(edge: &mut Edge) {
    edge.setup.configure("");
    edge.command(&format!("block {ROGUE}"));
    assert_eq!([GOOD, ROGUE].map(|id| edge.verdict(signed(id))), ["200 pass", "403 blocked"]);
    edge.command(&format!("clear {ROGUE}"));
    assert_eq!(edge.process.exit_status(), None);
}

#[test]
fn the_old_daemon_carries_on_if_the_new_one_cannot_start() {
    let (mut edge, taken) = (Edge::start(""), TcpListener::bind("127.0.0.1:0").unwrap());
    let taken = taken.local_addr().unwrap();
    for (settings, cause) in [
        ("workerz = 2".into(), "workerz"),
        (format!("listen.address = '{taken}'"), "stop what is using it"),
        (format!("admin.http = '{taken}'"), "for admin.http"),
        ("fleet.redis = 'redis://127.0.0.1:9'".into(), "the fleet's store does not answer"),
        ("audit.file = 'absent/audit'".into(), "cannot open the audit log"),
        (format!("state_dir = 'other'\nlisten.address = '{}'", edge.address), "restart that instead"),
        ("state_dir = 'other'\nadmin.socket = 'state/admin.sock'".into(), "a change of state_dir needs a restart"),
    ] {
        edge.setup.configure(&settings);
        assert_holds(&run(edge.setup.daemon().arg("--take-over")).unwrap_err(), cause);
        assert_carries_on(&mut edge);
    }
    assert!(edge.take_over().wait().success());
}

/// These lines are also what a later release can count on.
#[test]
fn it_carries_on_if_the_new_one_dies_after_any_step_but_the_last_and_deals_with_one_at_a_time() {
    let mut edge = Edge::start("");
    let steps = [
        (r#"{"command":"take_over"}"#, r#"{"version":1}"#),
        (r#"{"inherit":{"cgroup":""}}"#, r#"{"offer":{"lock":0,"admin_socket":1,"listeners":[{"wanted":"127.0.0.1:0""#),
        (r#""names""#, r#"{"names":{"generation":0,"by_owner":[]}}"#),
        (r#""hold""#, r#"{"changes":{"rows":{"sequences":[],"scores":[]},"rules_version":"#),
        (r#""ids""#, r#"{"ids":[]}"#),
    ];
    for count in 1..=steps.len() {
        let mut stream = BufReader::new(UnixStream::connect(edge.setup.path("state/admin.sock")).unwrap());
        for (step, answer) in &steps[..count] {
            writeln!(stream.get_mut(), "{step}").unwrap();
            assert_holds(&stream.by_ref().lines().next().unwrap().unwrap(), answer);
        }
        assert_eq!(edge.verdict(signed(GOOD)), "200 pass");
        assert_holds(&run(edge.setup.daemon().arg("--take-over")).unwrap_err(), "another daemon is taking over");
        drop(stream);
        assert_carries_on(&mut edge);
    }
}

#[test]
fn a_daemon_that_is_stopping_does_not_hand_over() {
    let edge = Edge::start("timeouts.unready = '5min'");
    edge.process.signal(rustix::process::Signal::TERM);
    edge.process.logged("not ready");
    assert_holds(&run(edge.setup.daemon().arg("--take-over")).unwrap_err(), "the daemon is stopping");
}

/// The answer is the first release's. `cargo xtask test-cluster --released` has that release itself.
#[test]
fn from_a_release_that_cannot_hand_over_it_says_so_and_changes_nothing() {
    let setup = Setup::new(&origin::echo(), "");
    std::fs::create_dir(setup.path("state")).unwrap();
    let socket = UnixListener::bind(setup.path("state/admin.sock")).unwrap();
    let mut new = Process::start(setup.daemon().arg("--take-over"));
    let mut stream = BufReader::new(socket.accept().unwrap().0);
    stream.read_line(&mut String::new()).unwrap();
    writeln!(stream.get_mut(), r#"{{"error":"the daemon does not know this command: unknown variant `take_over`"}}"#)
        .unwrap();
    assert!(!new.wait().success());
    new.logged("a release that cannot hand over, so nothing has changed");
    assert_eq!(setup.path("state").read_dir().unwrap().count(), 1);
}
