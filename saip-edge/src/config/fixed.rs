//! The settings that only a new process can change, and what it takes to start one with them.

use std::fmt::{self, Debug};
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::network_warnings::overlap;
use super::settings::Config;

/// As they were when the daemon started.
#[cfg_attr(test, derive(Debug))]
pub struct FixedSettings {
    parts: Vec<Part>,
    /// The addresses of `admin.http` and of the dashboard.
    pages: Vec<SocketAddr>,
}

#[derive(PartialEq)]
#[cfg_attr(test, derive(Debug))]
struct Part {
    name: &'static str,
    /// In a form that can be compared. It may hold secrets.
    value: String,
    remedy: Remedy,
}

/// The settings that have changed in the file, and not in the daemon.
#[derive(Clone, Default)]
pub struct PendingChanges {
    pub names: Vec<String>,
    /// What applies them all, if there are any. A new daemon cannot leave one out.
    pub remedy: Option<Remedy>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Remedy {
    /// A restart does too.
    TakeOver,
    Restart,
}

impl FixedSettings {
    pub fn of(config: &Config) -> Self {
        use Remedy::{Restart, TakeOver};
        let fleet = config.fleet.as_ref().map(|fleet| (fleet, fleet.credentials()));
        let socket = config.admin_socket.strip_prefix(&config.state_dir).unwrap_or(&config.admin_socket);
        let pages = [config.admin_http, config.admin_dashboard];
        let parts: [(_, &dyn Debug, _); _] = [
            ("state_dir", &config.state_dir, Restart),
            ("admin.socket", &socket, Restart),
            ("workers", &config.workers, TakeOver),
            ("backend", &config.backend, TakeOver),
            ("[admin]", &pages, TakeOver),
            ("[kernel]", &config.kernel, TakeOver),
            ("limits.key_table_mib", &config.limits.key_table_bytes, TakeOver),
            ("[fleet]", &fleet, TakeOver),
            ("[[registry]]", &config.registries, TakeOver),
            ("replay.window", &config.windows.saip, TakeOver),
            ("apertoid.window", &config.windows.apertoid, TakeOver),
            ("replay.max_nonces", &config.max_nonces, TakeOver),
            ("[directories]", &config.directories, TakeOver),
        ];
        let parts = parts.map(|(name, part, remedy)| Part { name, value: format!("{part:?}"), remedy });
        Self { parts: parts.into(), pages: pages.into_iter().flatten().collect() }
    }

    /// Adds those that `config` changes.
    pub fn compare(&self, config: &Config, pending: &mut PendingChanges) {
        let wanted = Self::of(config);
        for part in wanted.parts.iter().filter(|part| !self.parts.contains(part)) {
            pending.add(part.name.into(), part.remedy);
        }
        if wanted.pages.iter().any(|page| !self.pages.contains(page) && self.has_page_at(*page)) {
            pending.remedy = Some(Remedy::Restart);
        }
    }

    /// If so, no other socket can be there until the daemon stops, since a page does not share its port.
    pub fn has_page_at(&self, address: SocketAddr) -> bool {
        self.pages.iter().any(|page| overlap(*page, address))
    }
}

impl PendingChanges {
    pub fn add(&mut self, name: String, remedy: Remedy) {
        self.names.push(name);
        self.remedy = self.remedy.max(Some(remedy));
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.names.iter().filter_map(|name| Some(format!("the change to {name} needs {}", self.remedy?)))
    }
}

impl fmt::Display for Remedy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::TakeOver => "a restart or a take-over",
            Self::Restart => "a restart",
        })
    }
}
