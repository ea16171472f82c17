//! Redis servers and Sentinels.

use std::net::{SocketAddr, TcpStream};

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
            "bind 127.0.0.1\nport PORT\n{}{config}",
            if is_sentinel { "" } else { "save ''\nrepl-diskless-sync-delay 0\n" }
        );
        for (name, text) in [
            ("conf", config.replace("PORT", &port)),
            ("tls.crt", tls::IDENTITY.cert.pem()),
            ("tls.key", tls::IDENTITY.signing_key.serialize_pem()),
        ] {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let process = Process::start(
            system("redis-server", "./conf").args(is_sentinel.then_some("--sentinel")).current_dir(folder.path()),
        );
        wait_until("Redis to listen", || TcpStream::connect(address).is_ok());
        Self { process, address, folder }
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.address)
    }

    /// What makes an edge a node of its fleet. The time-out allows for a busy machine.
    pub fn setting(&self) -> String {
        format!("fleet.redis = '{}'\nfleet.timeout = '10s'\n", self.url())
    }

    pub fn ask(&self, words: &str) -> String {
        run(&mut system("redis-cli", &format!("-p {} {words}", self.address.port()))).unwrap()
    }
}
