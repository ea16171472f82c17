//! The site at which the fixtures were made, upgraded to this build.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::process::Command;

use saip_tests::agent::{get, now};
use saip_tests::client::Reply;
use saip_tests::dns::{Dns, Signing};
use saip_tests::edge::{Edge, Setup};
use saip_tests::origin;
use saip_tests::process::{built, in_repository, run, system};
use saip_tests::vendor::ZONE;

/// Every fixture was made within the minute before this time.
const RELEASE_STOPPED_AT: u64 = 1_767_225_660;

pub fn fixture(name: &str) -> PathBuf {
    in_repository("tests/fixtures/released").join(name)
}

/// The text of a fixture, which is never empty.
#[track_caller]
pub fn text(name: &str) -> String {
    let text = std::fs::read_to_string(fixture(name)).unwrap();
    assert!(!text.trim().is_empty(), "{name} is empty");
    text
}

/// Programs change what they open, so they get copies. A name that ends in `/.` gives the folder's contents.
pub fn copy(name: &str, folder: &Path) {
    run(system("cp", "-R").arg(fixture(name)).arg(folder)).unwrap();
}

/// A clock for programs, so that the fixtures' nonces, scores and rules are as fresh as at an upgrade.
#[derive(Clone)]
pub struct Clock {
    pub variables: [(&'static str, String); 3],
}

impl Clock {
    pub fn seconds_after_upgrade(seconds: u64) -> Self {
        let library = run(&mut system("faketime", "-m -f +0 printenv LD_PRELOAD")).unwrap();
        let offset = (RELEASE_STOPPED_AT + seconds).cast_signed() - now().cast_signed();
        let variables = [
            ("LD_PRELOAD", library.trim().into()),
            ("FAKETIME", format!("{offset:+}")),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        ];
        Self { variables }
    }
}

impl Default for Clock {
    fn default() -> Self {
        Self::seconds_after_upgrade(0)
    }
}

pub struct Site {
    pub edge: Edge,
    clock: Clock,
    clients: Cell<u8>,
    _dns: Dns,
}

pub fn dns() -> Dns {
    Dns::start(&[(ZONE, Signing::Unsigned, &text("keys/records.zone"))])
}

impl Site {
    /// With no state.
    pub fn new(settings: &str) -> Self {
        Self::start(&[], settings, Clock::default())
    }

    /// The edge's folder gets `keys` and these other fixtures.
    pub fn start(fixtures: &[&str], settings: &str, clock: Clock) -> Self {
        let dns = dns();
        let kernel = if settings.contains("kernel.") { "" } else { "kernel.mode = 'off'" };
        let parts =
            [settings, kernel, &dns.settings(dns.authority, "off"), &text("site.toml"), &text("keys/pinned.toml")];
        let mut setup = Setup::new(&origin::echo(), &parts.join("\n"));
        ["keys"].iter().chain(fixtures).for_each(|name| copy(name, setup.folder.path()));
        let variables = clock.variables.iter().map(|(name, value)| format!("{name}={value}"));
        setup.wrapper = ["env".into()].into_iter().chain(variables).collect();
        Self { edge: setup.start(), clock, clients: Cell::new(0), _dns: dns }
    }

    /// Runs one of our programs in the edge's folder, on its clock.
    pub fn run(&self, line: &str) -> Result<String, String> {
        let mut words = line.split_whitespace();
        let mut command = Command::new(built(words.next().unwrap()));
        command.args(words).current_dir(&self.edge.setup.folder).envs(self.clock.variables.clone());
        run(command.env("SAIP_PASSPHRASE_FILE", "keys/passphrase").env("SOFTHSM2_CONF", "keys/softhsm2.conf"))
    }

    /// `key` is a file in `keys`, with any more flags of `saip sign`.
    #[track_caller]
    pub fn sign(&self, key: &str, target: &str) -> String {
        self.run(&format!("saip sign --key keys/{key} https://site.example{target}")).unwrap()
    }

    /// `lines` are headers, as `saip sign` prints them.
    pub fn ask_from(&self, client: &str, target: &str, lines: &str) -> Reply {
        let lines = format!("X-Forwarded-Proto: https\nX-Forwarded-For: {client}\n{lines}");
        self.edge.ask(get(target, &lines.replace('\n', "\r\n")))
    }

    /// From a new address, since the site serves each only one anonymous request.
    pub fn ask(&self, target: &str, lines: &str) -> Reply {
        self.clients.set(self.clients.get() + 1);
        self.ask_from(&format!("203.0.113.{}", 100 + self.clients.get()), target, lines)
    }

    #[track_caller]
    pub fn signed(&self, key: &str) -> Reply {
        self.ask("/", &self.sign(key, "/"))
    }

    /// The verdict on a request that the pinned vendor's key signs for this id.
    #[track_caller]
    pub fn verdict(&self, id: &str) -> String {
        self.signed(&format!("plain.key --id {id}")).verdict()
    }
}
