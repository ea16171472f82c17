//! A running `saip-edge`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;
use toml::Table;

use crate::client::{Client, Reply, connect};
use crate::http2::Http2;
use crate::process::{PATIENCE, Process, built, run, system, wait_for};
use crate::{agent, origin, tls};

/// The setting for a listener with the rig's certificate.
pub const TLS: &str = "listen.tls = { certificate = 'tls.crt', key = 'tls.key' }\n";

/// The setting for a test that sends more bad requests from one address than would be answered.
pub const ANSWER_ALL: &str = "kernel.answers_per_second = 100000\n";

pub struct Edge {
    pub process: Process,
    pub address: SocketAddr,
    pub is_tls: bool,
    pub setup: Setup,
}

/// A folder with a configuration, and the way to start a daemon on it.
pub struct Setup {
    pub folder: TempDir,
    upstream: String,
    /// A program, with its arguments, that runs the daemon's command line.
    pub wrapper: Vec<String>,
}

impl Setup {
    pub fn new(upstream: &str, settings: &str) -> Self {
        let setup = Self { folder: tempfile::tempdir().unwrap(), upstream: upstream.into(), wrapper: Vec::new() };
        std::fs::write(setup.path("tls.crt"), tls::IDENTITY.cert.pem()).unwrap();
        std::fs::write(setup.path("tls.key"), tls::IDENTITY.signing_key.serialize_pem()).unwrap();
        setup.configure(settings);
        setup
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes the configuration: `settings` laid over the rig's own, with `listen` as a plain table. An
    /// empty upstream is left out.
    pub fn configure(&self, settings: &str) {
        let base = format!(
            "workers = 2
            watch = false
             listen = {{ address = '127.0.0.1:0', upstream = '{}' }}
             dns = {{ servers = ['127.0.0.1:9'], dnssec = 'off' }}
             key = [{{ subject = 'acme.example.*.*', public = '{}' }}]",
            self.upstream,
            agent::vendor_key().public_key()
        );
        let mut config: Table = base.parse().unwrap();
        for (name, value) in settings.parse::<Table>().unwrap() {
            match (config.get_mut(&name), value) {
                (Some(toml::Value::Table(held)), toml::Value::Table(more)) => held.extend(more),
                (_, value) => drop(config.insert(name, value)),
            }
        }
        config["listen"].as_table_mut().unwrap().retain(|name, value| name != "upstream" || value.as_str() != Some(""));
        config["listen"] = vec![config["listen"].clone()].into();
        std::fs::write(self.path("edge.toml"), config.to_string()).unwrap();
    }

    /// Runs the daemon as `nobody`, with only these capabilities, such as `+bpf,+perfmon`.
    pub fn as_nobody(self, capabilities: &str) -> Self {
        // The build folder may be closed to other users.
        run(system("cp", "").arg(built("saip-edge")).arg(self.path("saip-edge"))).unwrap();
        run(system("chown", "-R 65534").arg(self.folder.path())).unwrap();
        let held = format!("-all{}{capabilities}", if capabilities.is_empty() { "" } else { "," });
        let wrapper =
            format!("setpriv --reuid=65534 --regid=65534 --clear-groups --inh-caps={held} --ambient-caps={held}");
        Self { wrapper: wrapper.split(' ').map(String::from).collect(), ..self }
    }

    /// The daemon's own command line.
    pub fn daemon(&self) -> Command {
        let program = Some(self.path("saip-edge")).filter(|copy| copy.exists()).unwrap_or_else(|| built("saip-edge"));
        let mut words = self.wrapper.iter().map(PathBuf::from).chain([program]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words).args(["run", "--config"]).arg(self.path("edge.toml"));
        command
    }

    pub fn start(self) -> Edge {
        let process = Process::start(&mut self.daemon());
        Edge::once_listening(process, self)
    }
}

impl Edge {
    /// In front of an echoing origin.
    pub fn start(settings: &str) -> Self {
        Self::before(&origin::echo(), settings)
    }

    pub fn before(upstream: &str, settings: &str) -> Self {
        Setup::new(upstream, settings).start()
    }

    pub fn once_listening(mut process: Process, setup: Setup) -> Self {
        let (scheme, address) = listening_url(&mut process);
        Self { process, address, is_tls: scheme == "https", setup }
    }

    pub fn restart_after(mut self, signal: Signal) -> Self {
        self.process.signal(signal);
        self.process.wait();
        self.setup.start()
    }

    /// Has a new daemon take over, and gives the old one.
    pub fn take_over(&mut self) -> Process {
        let mut new = Process::start(self.setup.daemon().arg("--take-over"));
        self.address = listening_url(&mut new).1;
        std::mem::replace(&mut self.process, new)
    }

    /// Rewrites the configuration, and waits until the daemon has read it.
    pub fn reload(&self, settings: &str) {
        let reloads = || self.process.log().matches("reloaded the configuration").count();
        let before = reloads();
        self.setup.configure(settings);
        self.process.signal(Signal::HUP);
        crate::process::wait_until("the reload", || reloads() > before);
    }

    pub fn client(&self) -> Client {
        Client::over(connect(None, self.address, PATIENCE).unwrap(), self.is_tls)
    }

    /// Whether curl is served when it asks for `name`, and trusts only the certificates in that file.
    pub fn serves_as(&self, name: &str, trusted: &Path) -> bool {
        let port = self.address.port();
        let words =
            format!("--silent --fail --noproxy * --resolve {name}:{port}:127.0.0.1 https://{name}:{port}/ --cacert");
        run(system("curl", &words).arg(trusted)).is_ok()
    }

    pub fn http2(&self) -> Http2 {
        Http2::over(connect(None, self.address, PATIENCE).unwrap(), self.is_tls)
    }

    /// One request on a connection of its own.
    #[track_caller]
    pub fn ask(&self, request: impl AsRef<[u8]>) -> Reply {
        self.client().ask(request)
    }

    #[track_caller]
    pub fn verdict(&self, request: impl AsRef<[u8]>) -> String {
        self.ask(request).verdict()
    }

    pub fn try_command(&self, words: &str) -> Result<String, String> {
        let mut command = Command::new(built("saip-edge"));
        run(command.args(words.split(' ')).arg("--config").arg(self.setup.path("edge.toml")))
    }

    #[track_caller]
    pub fn command(&self, words: &str) -> String {
        self.try_command(words).unwrap()
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.command("status --json")).unwrap()
    }

    /// A number from the status, by its JSON pointer.
    #[track_caller]
    pub fn count(&self, pointer: &str) -> u64 {
        self.status().pointer(pointer).and_then(Value::as_u64).unwrap()
    }
}

/// Waits for the scheme and the address of a daemon's first listener.
fn listening_url(process: &mut Process) -> (String, SocketAddr) {
    let url = wait_for("the edge to listen", || {
        assert_eq!(process.exit_status(), None, "the edge has exited");
        Some(process.log().split_once("listening on ")?.1.split_once(',')?.0.to_owned())
    });
    let (scheme, address) = url.split_once("://").unwrap();
    (scheme.into(), address.parse().unwrap())
}
