//! What happens while a new daemon is starting, and what it inherits.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use rustix::process::Signal;
use saip_tests::agent::{GOOD, ROGUE, key, now, record, signed, signed_with};
use saip_tests::dns::{Dns, Signing};
use saip_tests::edge::Edge;
use saip_tests::process::{Process, run, system, wait_until};
use saip_tests::registry::Registrant;
use saip_tests::vendor::{ID, Vendor};

/// A new daemon that is held up, since the head of the journal is a pipe for a moment.
struct Held {
    daemon: Process,
    pipe: File,
}

impl Held {
    fn start(edge: &Edge) -> Self {
        let path = edge.setup.path("state/nonces/journal.json");
        let head = std::fs::read(&path).unwrap();
        std::fs::remove_file(&path).unwrap();
        run(system("mkfifo", "").arg(&path)).unwrap();
        let daemon = Process::start(edge.setup.daemon().arg("--take-over"));
        // It has read the configuration and the ledgers when it comes to the journal.
        let mut pipe = File::options().write(true).open(&path).unwrap();
        pipe.write_all(&head).unwrap();
        std::fs::remove_file(&path).unwrap();
        std::fs::write(&path, head).unwrap();
        Self { daemon, pipe }
    }

    fn go_on(self) -> Process {
        drop(self.pipe);
        self.daemon
    }
}

#[test]
fn rules_sequences_nonces_and_a_reload_that_come_meanwhile_all_hold_in_the_new_daemon() {
    let vendor = Vendor::default();
    let settings = vendor.secret("key", "--rolling");
    let mut edge = Edge::start(&settings);
    let held = Held::start(&edge);
    let request = vendor.get("/", "key --seq 3");
    assert_eq!(edge.verdict(&request), "200 pass");
    edge.command(&format!("block {ROGUE}"));
    edge.reload(&format!(
        "rule = [{{ subject = 'other.example.*.*', action = 'block' }}]\naudit.file = 'audit'\n{settings}"
    ));
    let new = held.go_on();
    assert!(std::mem::replace(&mut edge.process, new).wait().success());
    assert_eq!(
        [request, signed(ROGUE), signed("other.example.crawler.a")].map(|request| edge.verdict(request)),
        ["403 nonce_reused", "403 blocked", "403 blocked"]
    );
    assert_eq!(edge.command(&format!("sequence {ID}")), "4\n");
    wait_until("the audit log", || !edge.status()["audit_dropped"].is_null());
}

#[test]
fn a_signal_to_the_new_daemon_calls_it_off() {
    let mut edge = Edge::start("");
    for signal in [Signal::TERM, Signal::INT, Signal::KILL] {
        let held = Held::start(&edge);
        held.daemon.signal(signal);
        assert!(!held.go_on().wait().success());
        assert_eq!((edge.verdict(signed(GOOD)), edge.process.exit_status()), ("200 pass".into(), None));
        edge.command("reload");
    }
}

#[test]
fn the_keys_from_dns_pass_on_unless_the_resolver_is_another() {
    let zone = format!("_saip 3600 TXT \"{}\"", record(&key(3)));
    let dns = Dns::start(&[("vendor.example", Signing::Unsigned, &zone)]);
    let mut edge = Edge::start(&format!("dns.servers = ['{}']", dns.authority));
    let status = |edge: &Edge| edge.ask(signed_with(3, "vendor.example.crawler.a")).status;
    assert_eq!(status(&edge), 200);
    drop(dns);
    for _ in 0..2 {
        assert!(edge.take_over().wait().success());
        assert_eq!(status(&edge), 200);
    }
    edge.setup.configure("");
    assert!(edge.take_over().wait().success());
    assert_eq!(status(&edge), 503);
}

#[test]
fn the_keys_from_a_registry_pass_on_unless_the_registry_is_another() {
    let acme = Registrant::default();
    let mut registry = acme.registry("", "");
    acme.enrol(&registry, &["one", "two"], "--key-version 1");
    let mut edge = Edge::start(&acme.settings(&registry, ""));
    let verdicts = |edge: &Edge| ["one", "two"].map(|name| edge.verdict(acme.vendor.get("/", name)));
    assert_eq!(edge.verdict(acme.vendor.get("/", "one")), "200 pass");
    registry.process = None;
    for _ in 0..2 {
        assert!(edge.take_over().wait().success());
        assert_eq!(verdicts(&edge), ["200 pass", "503 temperror"]);
    }
    edge.setup.configure(&acme.settings(&registry, "").replace(&registry.key, &key(3).public_key().to_string()));
    assert!(edge.take_over().wait().success());
    assert_eq!(verdicts(&edge), ["503 temperror"; 2]);
}

/// Its successor has the keys of that moment, and reads the feed from the stored place.
#[test]
fn a_daemon_that_has_passed_its_keys_on_does_not_store_its_place_in_a_feed() {
    let acme = Registrant::default();
    let registry = acme.registry("", "");
    acme.enrol(&registry, &["one"], "--key-version 1");
    let edge = Edge::start(&acme.settings(&registry, ""));
    let place = || {
        let state = rusqlite::Connection::open(edge.setup.path("state/state.db")).unwrap();
        state.query_row("SELECT coalesce(max(place), 0) FROM registry_places", [], |row| row.get::<_, i64>(0)).unwrap()
    };
    let (before, verdict) = (place(), || edge.verdict(acme.vendor.get("/", "one")));
    assert_eq!(verdict(), "200 pass");
    let mut successor = BufReader::new(UnixStream::connect(edge.setup.path("state/admin.sock")).unwrap());
    for step in [r#"{"command":"take_over"}"#, r#"{"inherit":{"cgroup":""}}"#, r#""hold""#, r#""ids""#] {
        writeln!(successor.get_mut(), "{step}").unwrap();
        successor.read_line(&mut String::new()).unwrap();
    }
    acme.vendor.keygen("2", "--key-version 2");
    acme.write_enrolments("2");
    acme.at(&registry, &format!("rotate lines --old-until {}", now() - 1)).unwrap();
    wait_until("the old key to be refused", || verdict() == "403 sig_invalid");
    // On a very slow machine the daemon has given up on its successor by now.
    assert!(place() == before || edge.process.log().contains("so this one carries on"));
    drop(successor);
    wait_until("the place to be stored", || place() > before);
}
