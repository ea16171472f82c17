//! Which upstream servers are down.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use saip_limits::LogLimiter;

use super::error::UpstreamError;

/// A server that takes connections is down after it has failed this many requests in a row. One such request may be its
/// client's doing.
const MAX_FAILURES: u8 = 3;
pub const PROBE_PERIOD: Duration = Duration::from_secs(1);
const MAX_DOUBLINGS: u8 = 5;

/// The servers that any worker has found down.
#[derive(Default)]
pub struct Outages {
    servers: Mutex<BTreeMap<String, Outage>>,
    /// A server that keeps its connections and takes no new one can go down and come back with each request.
    log: LogLimiter,
}

#[derive(Default)]
struct Outage {
    pools: usize,
    cause: String,
}

/// What one pool knows of its server.
pub struct Health {
    pub outages: Arc<Outages>,
    server: String,
    /// Requests that it has taken and failed, since its last answer.
    failures: Cell<u8>,
    /// How often those have put it down.
    relapses: Cell<u8>,
    is_down: Cell<bool>,
}

impl Outages {
    pub fn servers(&self) -> Vec<String> {
        self.servers.lock().keys().cloned().collect()
    }

    fn note(&self, server: &str, cause: String, is_new_pool: bool) {
        let mut servers = self.servers.lock();
        let outage = servers.entry(server.into()).or_default();
        outage.pools += usize::from(is_new_pool);
        if outage.cause != cause && self.log.admits() {
            tracing::warn!(upstream = server, cause, "an upstream server is down");
            outage.cause = cause;
        }
    }

    /// Says whether the outage ends with this.
    fn leave(&self, server: &str) -> bool {
        let mut servers = self.servers.lock();
        let Some(outage) = servers.get_mut(server) else { return false };
        outage.pools -= 1;
        outage.pools == 0 && servers.remove(server).is_some()
    }
}

impl Health {
    pub fn new(server: String, outages: Arc<Outages>) -> Self {
        Self { outages, server, failures: 0.into(), relapses: 0.into(), is_down: false.into() }
    }

    pub fn is_up(&self) -> bool {
        !self.is_down.get()
    }

    pub fn note_success(&self) {
        self.failures.set(0);
        self.relapses.set(0);
        self.note_reachable();
    }

    /// How long to wait for the first probe. A server can pass every probe and fail every request.
    pub fn rest(&self) -> Duration {
        PROBE_PERIOD * (1 << self.relapses.get().saturating_sub(1).min(MAX_DOUBLINGS))
    }

    /// Its failures still count, so one more puts it down again.
    pub fn note_reachable(&self) {
        if self.is_down.take() && self.outages.leave(&self.server) && self.outages.log.admits() {
            tracing::info!(upstream = self.server, "an upstream server is back");
        }
    }

    pub fn note_failure(&self, error: &UpstreamError) {
        if !error.is_of_connecting() {
            self.failures.update(|count| count.saturating_add(1));
            if self.failures.get() < MAX_FAILURES || !self.is_up() {
                return;
            }
            self.relapses.update(|count| count.saturating_add(1));
        }
        self.outages.note(&self.server, error.with_causes(), !self.is_down.replace(true));
    }
}

impl Drop for Health {
    fn drop(&mut self) {
        if self.is_down.get() {
            self.outages.leave(&self.server);
        }
    }
}
