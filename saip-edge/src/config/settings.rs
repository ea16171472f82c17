//! The configuration, checked and ready to use.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use saip_policy::{Classes, Mode, PathRule, RobotsSettings};
use saip_verify::internal::{
    Asns, Attester, Crawlers, DirectoryConfig, DnsConfig, Pinned, RegistryConfig, Stateless, Vendors, WebBotAuth,
    Windows,
};

use super::acme::AcmeConfig;
use super::file::{KernelMode, Timeouts};
use super::listeners::Listener;
use super::rules::Rules;
use super::stamps::{FileStamp, stamps};
use super::state_dir::default_state_root;
use crate::fleet::FleetConfig;

pub struct Config {
    /// The files that it was read from, which a reload reads again.
    pub files: Vec<PathBuf>,
    /// What those were when they were read.
    pub stamps: Vec<FileStamp>,
    pub watches_files: bool,
    pub mode: Mode,
    pub fleet: Option<Arc<FleetConfig>>,
    pub registries: Vec<RegistryConfig>,
    pub state_dir: PathBuf,
    pub workers: usize,
    /// `None` for the fastest that works.
    pub backend: Option<saip_ed25519::Backend>,
    pub listeners: Vec<Arc<Listener>>,
    pub acme: Arc<AcmeConfig>,
    pub admin_socket: PathBuf,
    pub admin_http: Option<SocketAddr>,
    pub admin_dashboard: Option<SocketAddr>,
    /// From the command line. It is kept apart, so that a reload does not take it for a change to the file.
    pub dashboard_option: Option<SocketAddr>,
    pub kernel: KernelConfig,
    pub dns: DnsConfig,
    pub windows: Windows,
    pub web_bot_auth: WebBotAuth,
    pub attesters: Vec<Attester>,
    pub directories: DirectoryConfig,
    pub paths: Vec<PathRule>,
    pub max_nonces: usize,
    pub limits: Limits,
    pub timeouts: Timeouts,
    pub vendors: Vendors,
    pub pinned: Pinned,
    pub stateless: Stateless,
    pub crawlers: Arc<Crawlers>,
    pub robots: RobotsSettings,
    pub asns: Option<Arc<Asns>>,
    pub sequence_window: u64,
    pub audit_file: Option<PathBuf>,
    pub access_log: Option<AccessLog>,
    pub classes: Classes,
    pub rules: Rules,
    /// What is valid but probably not meant.
    pub warnings: Vec<String>,
}

#[derive(Debug)]
pub struct AccessLog {
    /// `None` for standard output.
    pub file: Option<PathBuf>,
    pub format: saip_logs::Format,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KernelConfig {
    pub mode: KernelMode,
    pub interfaces: Vec<String>,
    pub answers_per_second: u32,
    pub max_subjects: u32,
    pub shut_out: bool,
    pub new_connections: Option<saip_policy::Limit>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub connections: usize,
    pub requests: usize,
    pub header_bytes: usize,
    pub header_count: usize,
    pub key_table_bytes: usize,
    pub signed_body_bytes: usize,
    pub held_body_bytes: usize,
}

impl Config {
    pub fn has_changed_on_disk(&self) -> bool {
        stamps(&self.files) != self.stamps
    }

    /// Where crawlers' fetched ranges are kept.
    pub fn ranges_dir(&self) -> PathBuf {
        self.state_dir.join("ranges")
    }

    /// If so, a listener on `[::]` with that port leaves IPv4 to the other.
    pub fn has_ipv4_on(&self, port: u16) -> bool {
        port != 0 && self.listeners.iter().any(|it| it.address.is_ipv4() && it.address.port() == port)
    }

    pub fn dashboard(&self) -> Option<SocketAddr> {
        self.dashboard_option.or(self.admin_dashboard)
    }

    /// The options with which a command finds this daemon from any folder.
    pub fn daemon_options(&self) -> Vec<String> {
        let (option, path) = match self.files.first() {
            Some(file) => ("--config", file),
            None if self.state_dir.parent() == Some(&default_state_root()) => return Vec::new(),
            None => ("--socket", &self.admin_socket),
        };
        vec![option.into(), std::path::absolute(path).as_ref().unwrap_or(path).display().to_string()]
    }
}

impl From<Limits> for saip_proxy::Limits {
    fn from(Limits { connections, header_bytes, header_count, .. }: Limits) -> Self {
        Self { connections, header_bytes, header_count }
    }
}
