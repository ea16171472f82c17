//! The nodes, each on a host of its own with an origin that notes what it is sent.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use rustix::process::Signal;
use saip_tests::agent::{SECRET_FILE, vendor_key};
use saip_tests::edge::Setup;
use saip_tests::origin;
use saip_tests::process::{Process, built, run, system};

use crate::history::{Event, History};
use crate::network::Host;

pub struct Node {
    pub address: SocketAddr,
    pub host: Host,
    setup: Setup,
    program: PathBuf,
    process: Mutex<Option<Process>>,
    /// It goes up at each start and each stop, so it is odd while the node should be serving.
    phase: AtomicU64,
}

impl Node {
    /// `program` is another build of the daemon.
    pub fn new(number: u8, fleet: &str, program: Option<&Path>, history: Arc<History>) -> Self {
        let host = Host::new(number);
        let origin = host.namespace.run(|| {
            origin::scripted(move |headers, edge| {
                let tag = headers.get("x-tag").and_then(|tag| tag.to_str().ok()?.parse().ok());
                tag.into_iter().for_each(|tag| history.record(Event::Served { tag }));
                edge.write("HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
            })
        });
        let address = SocketAddr::new(host.address, 8080);
        let settings = format!(
            "listen.address = '{address}'
             kernel.mode = 'off'
             key = [
                 {{ subject = 'acme.example.*.*', public = '{}' }},
                 {{ subject = 'rolling.example.*.*', secret_file = 'secret', rolling = true }},
             ]
             state_dir = 'state'
             {fleet}",
            vendor_key().public_key()
        );
        let setup = Setup::new(&origin, &settings);
        std::fs::write(setup.path("secret"), SECRET_FILE).unwrap();
        let program = program.map_or_else(|| built("saip-edge"), Path::to_owned);
        std::os::unix::fs::symlink(&program, setup.path("saip-edge")).unwrap();
        Self { address, host, setup, program, process: None.into(), phase: 0.into() }
    }

    /// `None` while it is meant to be down.
    pub fn phase(&self) -> Option<u64> {
        Some(self.phase.load(SeqCst)).filter(|phase| phase % 2 == 1)
    }

    pub fn start(&self) {
        let process = self.host.namespace.run(|| Process::start(&mut self.setup.daemon()));
        process.logged("listening on");
        *self.process.lock() = Some(process);
        self.phase.fetch_add(1, SeqCst);
    }

    pub fn kill(&self) {
        self.phase.fetch_add(1, SeqCst);
        self.process.lock().take();
    }

    /// For `STOP` and `CONT`.
    pub fn signal(&self, signal: Signal) {
        self.phase.fetch_add(1, SeqCst);
        self.process.lock().iter().for_each(|process| process.signal(signal));
    }

    /// Puts one folder of a node that is down in the place of another. Without the first, that leaves none.
    pub fn copy_folder(&self, from: &str, to: &str) {
        let [from, to] = [from, to].map(|name| self.setup.path(name));
        run(system("rm", "-rf").arg(&to)).unwrap();
        if from.exists() {
            run(system("cp", "-a").arg(from).arg(to)).unwrap();
        }
    }

    pub fn command(&self, words: &str) -> Result<String, String> {
        run(Command::new(&self.program).args(words.split(' ')).arg("--config").arg(self.setup.path("edge.toml")))
    }
}
