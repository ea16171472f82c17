//! What two daemons say to each other. It passes between releases, so a later one may only add fields that have defaults.

use std::fs;
use std::net::SocketAddr;

use saip_verify::internal::{ProvenIds, ProvenNames};
use serde::{Deserialize, Serialize};

use super::channel::Descriptor;
use crate::admin::Control;
use crate::admin::protocol::UNKNOWN_COMMAND;
use crate::kernel::XdpHook;
use crate::successor::{AuthAnswer, Rows};

pub const VERSION: u32 = 1;

/// What the new daemon sends, in this order.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// Gets the offer. `cgroup` tells which service the sender belongs to.
    Inherit { cgroup: String },
    /// Gets the DNS answers that verified requests have needed. It may be left out.
    Names,
    /// Keeps the rules and the stored places in the registries' feeds from changing, and gets the changes so far.
    Hold,
    /// Gets the registries' answers that verified requests have needed. It may be left out.
    Ids,
    /// Makes the sender the daemon, and gets the last changes.
    Release,
}

/// An error has the form that it has on the admin socket.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    /// The answer to the command itself.
    Version(u32),
    Offer(Offer),
    Names(ProvenNames),
    Ids(ProvenIds),
    Changes(Changes),
    Error(String),
}

#[derive(Serialize, Deserialize)]
pub struct Offer {
    pub lock: Descriptor,
    pub admin_socket: Descriptor,
    pub listeners: Vec<OfferedListener>,
    /// The sockets of `admin.http` and of the dashboard, by the addresses in the configuration.
    pub pages: Vec<(SocketAddr, Descriptor)>,
    pub hooks: Vec<(XdpHook, Descriptor)>,
    pub summary: Summary,
    pub rules_version: u64,
}

/// What the new daemon compares itself with.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Summary {
    pub journal: u64,
    pub dns_version: u64,
    pub is_store_down: bool,
}

impl Summary {
    pub fn of(Control { node, reloader, .. }: &Control) -> Self {
        let journal = node.verification.nonces.journal_id() as u64;
        Self { journal, dns_version: reloader.dns_version(), is_store_down: node.is_store_down() }
    }
}

#[derive(Serialize, Deserialize)]
pub struct OfferedListener {
    /// As the configuration has it.
    pub wanted: SocketAddr,
    pub address: SocketAddr,
    pub is_inherited: bool,
    pub sockets: Vec<Descriptor>,
}

#[derive(Serialize, Deserialize)]
pub struct Changes {
    pub rows: Rows,
    pub rules_version: u64,
    /// They come with the last changes.
    pub auth_answers: Vec<AuthAnswer>,
}

pub fn own_cgroup() -> String {
    fs::read_to_string("/proc/self/cgroup").unwrap_or_default()
}

/// Says what it means that a daemon does not know a command of the take-over.
pub fn explain(error: anyhow::Error) -> anyhow::Error {
    if !error.to_string().starts_with(UNKNOWN_COMMAND) {
        return error;
    }
    anyhow::anyhow!(
        "the running daemon is of a release that cannot hand over, so nothing has changed; restart it to upgrade"
    )
}
