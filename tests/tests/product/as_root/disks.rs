//! A state folder whose disk takes no writes.

use std::fs;

use rustix::process::Signal;
use saip_tests::agent::{GOOD, ROGUE, anonymous, signed};
use saip_tests::client::Client;
use saip_tests::edge::Setup;
use saip_tests::namespace::require_root;
use saip_tests::origin;
use saip_tests::process::{Process, run, system, wait_until};
use saip_tests::redis::Redis;

use crate::assert_holds;

/// It is mounted on a setup's folder `state`, where only that setup's daemon sees it.
struct Disk {
    holder: Process,
    path: String,
}

impl Disk {
    fn of(setup: &mut Setup) -> Self {
        require_root();
        let path = setup.path("state").display().to_string();
        fs::create_dir(&path).unwrap();
        let mount = r#"mount -t tmpfs -o size=16m disk "$0" && echo is ready && exec cat"#;
        let holder = Process::start(system("unshare", "--mount sh -c").args([mount, &path]));
        holder.logged("is read");
        setup.wrapper = vec!["nsenter".into(), format!("--mount=/proc/{}/ns/mnt", holder.id())];
        Self { holder, path }
    }

    fn file(&self, name: &str) -> String {
        format!("/proc/{}/root{}/{name}", self.holder.id(), self.path)
    }

    fn fill(&self) {
        fs::write(self.file("filler"), vec![1; 17 << 20]).unwrap_err();
    }

    fn remount(&self, options: &str) {
        let words = format!("--mount=/proc/{}/ns/mnt mount -o remount,{options} {}", self.holder.id(), self.path);
        run(&mut system("nsenter", &words)).unwrap();
    }

    fn mend(&self) {
        self.remount("rw,size=64m");
    }
}

#[test]
fn a_full_disk_is_named_and_loses_nothing_that_was_acknowledged() {
    let mut setup = Setup::new(&origin::echo(), "admin.socket = 'admin.sock'");
    let disk = Disk::of(&mut setup);
    let (edge, served) = (setup.start(), signed(GOOD));
    edge.command(&format!("block {ROGUE}"));
    assert_eq!(edge.verdict(&served), "200 pass");

    disk.fill();
    assert_holds(&edge.try_command(&format!("clear {ROGUE}")).unwrap_err(), "full");
    let more: Vec<_> = (0..300).map(|_| signed(GOOD)).filter(|request| edge.ask(request).status == 200).collect();
    assert_eq!(edge.ask(anonymous()).status, 200);
    disk.mend();
    let edge = edge.restart_after(Signal::KILL);
    assert!(more.iter().chain([&served, &signed(ROGUE)]).all(|request| edge.ask(request).status == 403));
}

#[test]
fn a_restart_on_a_full_or_read_only_disk_serves_visitors_under_the_stored_rules_and_recovers() {
    let store = Redis::start("");
    let cases = [Signal::TERM, Signal::KILL].map(|signal| [(signal, true), (signal, false)]);
    for (place, (signal, is_full)) in cases.into_iter().flatten().enumerate() {
        let fleet = if place == 3 { store.setting() } else { String::new() };
        let mut setup =
            Setup::new(&origin::echo(), &format!("{fleet}kernel.mode = 'off'\naudit.file = 'state/audit.log'"));
        let disk = Disk::of(&mut setup);
        let socket = disk.file("admin.sock");
        let command = |words: &str| {
            let mut command = std::process::Command::new(saip_tests::process::built("saip-edge"));
            run(command.args(words.split(' ')).args(["--socket", &socket]))
        };
        let (mut edge, served) = (setup.start(), signed(GOOD));
        [ROGUE, "127.0.0.7"].iter().for_each(|subject| _ = command(&format!("block {subject}")).unwrap());
        assert_eq!(edge.verdict(&served), "200 pass");
        edge.process.signal(signal);
        edge.process.wait();
        if is_full {
            disk.fill()
        } else {
            disk.remount("ro")
        }

        let edge = edge.setup.start();
        let verdicts = [anonymous(), signed(ROGUE), served.clone(), signed(GOOD)].map(|request| edge.verdict(request));
        assert_eq!(verdicts, ["200 anonymous", "403 blocked", "403 nonce_reused", "503 temperror"], "case {place}");
        assert_eq!(Client::from("127.0.0.7", edge.address).ask(anonymous()).status, 403);
        assert!(command(&format!("clear {ROGUE}")).is_err());

        disk.mend();
        wait_until("commands", || command(&format!("clear {ROGUE}")).is_ok());
        let later = signed(ROGUE);
        assert_eq!(edge.verdict(&later), "200 pass");
        let is_logged = |line: &str| line.contains(ROGUE) && line.contains("pass");
        wait_until("the audit log", || fs::read_to_string(disk.file("audit.log")).unwrap().lines().any(is_logged));
        let edge = edge.restart_after(Signal::KILL);
        assert_eq!(
            [served, later, signed(ROGUE)].map(|it| edge.verdict(it)),
            ["403 nonce_reused", "403 nonce_reused", "200 pass"]
        );
    }
}
