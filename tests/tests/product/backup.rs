//! `saip-edge backup`, and the way back that the manual gives.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;
use saip_tests::agent::{GOOD, ROGUE, signed};
use saip_tests::edge::{Edge, Setup};
use saip_tests::origin;

use crate::assert_holds;

/// A new daemon, with this file as its database.
fn restored(backup: &std::path::Path) -> Edge {
    let setup = Setup::new(&origin::echo(), "");
    fs::create_dir_all(setup.path("state")).unwrap();
    fs::copy(backup, setup.path("state/state.db")).unwrap();
    setup.start()
}

#[test]
fn a_backup_has_what_was_acknowledged_whether_the_daemon_runs_or_was_killed() {
    let mut edge = Edge::start("");
    let backup = edge.setup.path("copy.db");
    let (words, verdicts) =
        (format!("backup {}", backup.display()), |edge: Edge| [GOOD, ROGUE].map(|id| edge.verdict(signed(id))));
    edge.command(&format!("revoke {ROGUE}"));
    edge.command(&words);
    assert_eq!(backup.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(verdicts(restored(&backup)), ["200 pass", "403 revoked"]);

    edge.command(&format!("block {GOOD}"));
    edge.process.signal(Signal::KILL);
    edge.process.wait();
    edge.command(&words);
    assert_eq!(verdicts(restored(&backup)), ["403 blocked", "403 revoked"]);
}

#[test]
fn a_backup_that_cannot_be_made_names_the_cause_and_spoils_nothing() {
    let edge = Edge::start("");
    edge.command(&format!("revoke {ROGUE}"));
    for (name, cause) in [
        ("state/state.db", "outside the daemon's state folder"),
        ("state", "is a folder"),
        ("absent/a", "cannot write"),
    ] {
        assert_holds(&edge.try_command(&format!("backup {}", edge.setup.path(name).display())).unwrap_err(), cause);
    }
    assert_eq!(edge.restart_after(Signal::TERM).verdict(signed(ROGUE)), "403 revoked");
}
