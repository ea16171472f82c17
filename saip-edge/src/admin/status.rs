//! A snapshot of the daemon, which is also the format of `saip-edge status --json`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use saip_limits::clock::{Now, monotonic};
use saip_policy::{ActionSpec, Mode, Origin, RobotsMode, ShutOuts};
use saip_proxy::ErrorLog;
use serde::{Deserialize, Serialize};

use super::certificates::CertificateStatus;
use super::limited::{Limited, Measure};
use crate::acme::Renewer;
use crate::config::{PendingChanges, Remedy};
use crate::kernel::{Kernel, KernelStatus};
use crate::listeners::{AuthCache, OpenListener, OpenListeners};
use crate::node::Node;
use crate::report::LineLog;

/// What the daemon knows of itself beyond the pipeline.
pub struct ProcessState {
    pub started: Instant,
    pub error_log: Arc<ErrorLog>,
    pub auth_cache: Arc<AuthCache>,
    pub listeners: Rc<OpenListeners>,
    pub renewer: Rc<Renewer>,
    pub dashboard: Option<SocketAddr>,
    /// Why the kernel programs are not loaded.
    pub kernel_off: Option<String>,
    /// By worker.
    pub connections: Arc<[AtomicUsize]>,
}

/// The attempts to reload so far.
#[derive(Clone, Default)]
pub struct Reloads {
    pub count: u64,
    pub has_last_failed: bool,
    pub pending: PendingChanges,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub uptime_seconds: u64,
    pub listeners: Vec<ListenerStatus>,
    pub connections: usize,
    /// By result.
    pub requests: BTreeMap<String, u64>,
    /// Those of them that were served, and would have been refused.
    pub observed: BTreeMap<String, u64>,
    pub mode: Mode,
    pub upstream_failures: u64,
    pub reloads: u64,
    pub last_reload_failed: bool,
    /// Null outside a fleet.
    pub fleet: Option<FleetStatus>,
    pub nonces: usize,
    pub window_narrowings: u64,
    /// The lines that the audit log has lost. Null if there is none.
    pub audit_dropped: Option<u64>,
    pub key_tables: usize,
    pub key_table_bytes: usize,
    pub backend: String,
    /// Those that failed their self-test.
    pub failed_backends: Vec<String>,
    pub dnssec: String,
    pub dnssec_stripped: bool,
    pub kernel: Option<KernelStatus>,
    /// Why `kernel` is null.
    pub kernel_off: Option<String>,
    /// How many shut-outs there have been. Null if `kernel.shut_out` is off.
    pub shut_outs: Option<u64>,
    pub shut_out: Vec<ShutOutStatus>,
    pub rules: Vec<RuleStatus>,
    /// An older daemon does not send these.
    #[serde(default)]
    pub path_rules: Vec<PathRuleStatus>,
    /// The lines that the access log has lost. Null if there is none.
    pub access_log_dropped: Option<u64>,
    #[serde(default)]
    pub robots: RobotsMode,
    #[serde(default)]
    pub robots_violations: u64,
    pub dashboard: Option<SocketAddr>,
    /// How often a client has been slowed.
    #[serde(default)]
    pub slowdowns: u64,
    /// `kernel.new_connections`. Null if it is unlimited.
    pub new_connections: Option<String>,
    /// Those that the daemon has reset as soon as it accepted them.
    #[serde(default)]
    pub refused_connections: u64,
    #[serde(default)]
    pub limited: Vec<Limited>,
    /// The requests and TLS handshakes that have had to wait for their turn, and those of them that were refused.
    #[serde(default)]
    pub queued: u64,
    #[serde(default)]
    pub shed: u64,
    /// The upstream servers that are being passed over.
    #[serde(default)]
    pub upstreams_down: Vec<String>,
    #[serde(default)]
    pub certificates: Vec<CertificateStatus>,
    /// The settings that have changed in the file, and not in the daemon.
    #[serde(default)]
    pub needs_restart: Vec<String>,
    /// The least that applies those, if there are any.
    #[serde(default)]
    pub remedy: Option<Remedy>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PathRuleStatus {
    /// With its host before it, if it has one.
    pub path: String,
    pub mode: Mode,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct FleetStatus {
    pub store_up: bool,
    pub outages: u64,
    #[serde(default)]
    pub losses: u64,
    #[serde(default)]
    pub refused_entries: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ShutOutStatus {
    pub network: String,
    pub seconds_left: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListenerStatus {
    pub address: SocketAddr,
    pub scheme: String,
    pub tls: bool,
    pub upstream: String,
}

impl ListenerStatus {
    pub fn of(OpenListener { config, sockets }: &OpenListener) -> Self {
        let (tls, scheme) = (config.settings.tls.is_some(), config.scheme().into());
        Self { address: sockets.address, scheme, tls, upstream: config.describe() }
    }
}

impl std::fmt::Display for ListenerStatus {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}://{}, in front of {}", self.scheme, self.address, self.upstream)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RuleStatus {
    pub subject: String,
    #[serde(flatten)]
    pub action: ActionSpec,
    /// From the admin socket, not the file.
    pub live: bool,
    pub seconds_left: Option<u64>,
}

impl Status {
    /// Without the rules, which can be very many.
    pub(super) fn gather(node: &Node, process: &ProcessState, reloads: Reloads) -> Self {
        let (nonces, window_narrowings) = node.verification.nonces.usage();
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: process.started.elapsed().as_secs(),
            listeners: process.listeners.all().iter().map(ListenerStatus::of).collect(),
            connections: process.connections.iter().map(|count| count.load(Relaxed)).sum(),
            requests: node.report.totals().map(|(outcome, count, _)| (outcome.to_string(), count)).collect(),
            observed: node.report.totals().map(|(outcome, _, count)| (outcome.to_string(), count)).collect(),
            mode: node.settings.load().policy.mode,
            upstream_failures: process.error_log.upstream_failures.load(Relaxed),
            reloads: reloads.count,
            last_reload_failed: reloads.has_last_failed,
            remedy: reloads.pending.remedy,
            needs_restart: reloads.pending.names,
            fleet: node.fleet.as_ref().map(|(_, health)| FleetStatus {
                store_up: health.is_up(),
                outages: health.outages.load(Relaxed),
                losses: health.losses.load(Relaxed),
                refused_entries: health.refused_entries.load(Relaxed),
            }),
            nonces,
            window_narrowings,
            audit_dropped: node.report.logs.load().audit.as_ref().map(LineLog::dropped),
            access_log_dropped: node.report.logs.load().access.as_ref().map(|(log, _)| log.dropped()),
            robots: node.settings.load().policy.robots.mode,
            robots_violations: node.report.robots_violations(),
            dashboard: process.dashboard,
            key_tables: node.verification.ed25519.table_count(),
            key_table_bytes: node.verification.ed25519.table_bytes(),
            backend: node.verification.ed25519.backend().to_string(),
            failed_backends: node.verification.ed25519.failed_backends().iter().map(ToString::to_string).collect(),
            dnssec: node.verification.dns.client().describe().into(),
            dnssec_stripped: node.verification.dns.client().is_stripped(),
            kernel: node.kernel.as_ref().map(Kernel::status),
            kernel_off: process.kernel_off.clone(),
            shut_outs: node.shut_outs.as_ref().map(ShutOuts::bans),
            slowdowns: node.shut_outs.as_ref().map_or(0, ShutOuts::slowdowns),
            new_connections: node.new_connections.as_ref().map(|it| it.limit.rate.to_string()),
            refused_connections: node.recent_limits.refused_connections.load(Relaxed),
            queued: node.queue_counts.queued.load(Relaxed),
            shed: node.queue_counts.shed.load(Relaxed),
            certificates: CertificateStatus::all(&process.listeners, &process.renewer),
            upstreams_down: process.error_log.outages.servers(),
            limited: Limited::all(node, monotonic()),
            shut_out: Vec::new(),
            rules: Vec::new(),
            path_rules: Vec::new(),
        }
    }

    pub(super) fn with_lists(self, node: &Node) -> Self {
        let (mut rules, now) = (node.settings.load().policy.rules.all(), Now::read());
        let seconds_left = |expires_ms: Option<u64>| expires_ms.map(|expires| (expires - now.unix_ms).div_ceil(1000));
        rules.sort_by(|a, b| a.pattern.cmp(&b.pattern));
        // One that is stored under two spellings is one rule.
        let mut listed = foldhash::HashSet::default();
        rules.retain(|rule| {
            rule.origin == Origin::File
                || listed.insert((
                    rule.pattern.clone(),
                    rule.action.to_string(),
                    rule.mode.is_enforced(),
                    rule.expires_ms(),
                ))
        });
        let rules = rules.iter().filter(|rule| rule.is_in_force(now)).map(|rule| RuleStatus {
            subject: rule.pattern.to_string(),
            action: rule.spec(),
            live: rule.origin != Origin::File,
            seconds_left: seconds_left(rule.expires_ms()),
        });
        let mut selectors = node.selectors.load().all().to_vec();
        selectors.sort_by(|a, b| b.selector.cmp(&a.selector));
        let selectors = selectors.iter().filter(|rule| rule.origin.is_in_force(now)).map(|rule| RuleStatus {
            subject: rule.selector.to_string(),
            action: rule.spec(),
            live: rule.origin != Origin::File,
            seconds_left: seconds_left(rule.origin.expires_ms()),
        });
        let mut networks: Vec<_> = node.networks.load().all().filter(|rule| rule.is_in_force(now)).collect();
        networks.sort_by_key(|rule| rule.network);
        let networks = networks.iter().map(|rule| RuleStatus {
            subject: rule.network.to_string(),
            action: rule.access.spec(),
            live: rule.is_live,
            seconds_left: seconds_left(rule.expires_ms),
        });
        let shut_out = self.limited.iter().filter(|it| it.measure == Measure::Banned);
        let shut_out = shut_out
            .map(|it| ShutOutStatus { network: it.network.clone(), seconds_left: it.seconds_left.unwrap_or(0) });
        let settings = node.settings.load();
        let path_rules =
            settings.policy.paths.iter().map(|rule| PathRuleStatus { path: rule.name.to_string(), mode: rule.mode });
        Self {
            rules: rules.chain(selectors).chain(networks).collect(),
            path_rules: path_rules.collect(),
            shut_out: shut_out.collect(),
            ..self
        }
    }
}
