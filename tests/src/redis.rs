//! Redis servers and Sentinels.

use std::net::{SocketAddr, TcpStream};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::process::{Process, free_address, run, system, wait_until};
use crate::tls;

pub struct Redis {
    pub process: Process,
    pub address: SocketAddr,
    pub folder: TempDir,
}

impl Redis {
    /// In `config`, `PORT` stands for its port. The rig's certificate is in `tls.crt` and `tls.key`.
    pub fn start(config: &str) -> Self {
        Self::at(free_address(), config)
    }

    pub fn at(address: SocketAddr, config: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (is_sentinel, port) = (config.contains("sentinel "), address.port().to_string());
        let config = format!(
            "bind {}\nport PORT\n{}{config}",
            address.ip(),
            if is_sentinel { "" } else { "save ''\nrepl-diskless-sync-delay 0\n" }
        );
        for (name, text) in [
            ("conf", config.replace("PORT", &port)),
            ("tls.crt", tls::IDENTITY.cert.pem()),
            ("tls.key", tls::IDENTITY.signing_key.serialize_pem()),
        ] {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        Self { process: listening(&folder, address), address, folder }
    }

    /// Three masters, with no replicas.
    pub fn cluster() -> [Self; 3] {
        let servers =
            [(); 3].map(|()| Self::start(&format!("cluster-enabled yes\ncluster-port {}", free_address().port())));
        let addresses = servers.each_ref().map(|server| server.address.to_string());
        run(system("redis-cli", "--cluster-yes --cluster create").args(addresses)).unwrap();
        wait_until("the cluster", || {
            servers.iter().all(|server| server.ask("cluster info").contains("cluster_state:ok"))
        });
        servers
    }

    pub fn kill(&mut self) {
        self.process.signal(Signal::KILL);
        self.process.wait();
    }

    /// It comes back from its last snapshot.
    pub fn start_again(&mut self) {
        self.process = listening(&self.folder, self.address);
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.address)
    }

    /// What makes an edge a node of its fleet. The time-out allows for a busy machine.
    pub fn setting(&self) -> String {
        format!("fleet.redis = '{}'\nfleet.timeout = '10s'\n", self.url())
    }

    pub fn ask(&self, words: &str) -> String {
        self.try_ask(words).unwrap()
    }

    pub fn try_ask(&self, words: &str) -> Result<String, String> {
        run(&mut system("redis-cli", &format!("-h {} -p {} {words}", self.address.ip(), self.address.port())))
    }
}

fn listening(folder: &TempDir, address: SocketAddr) -> Process {
    let is_sentinel = std::fs::read_to_string(folder.path().join("conf")).unwrap().contains("sentinel ");
    let process =
        Process::start(system("redis-server", "./conf").args(is_sentinel.then_some("--sentinel")).current_dir(folder));
    wait_until("Redis to listen", || TcpStream::connect(address).is_ok());
    process
}
