//! The front doors: they accept connections, speak HTTP or SMTP, and ask the pipeline.

mod auth;
mod body;
mod buffered_body;
mod connection;
mod envoy;
mod escalation;
mod forwarded;
mod identity_headers;
mod listen;
mod notice;
mod problem;
mod proxy_protocol;
mod registry;
mod service;
mod session;
mod smtp;
mod socket;
mod watchdog;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

pub use auth::AuthCache;
pub use buffered_body::Spool;
pub use escalation::Escalation;
pub use listen::{Bound, accept_all};
pub use notice::{Inbox, Notifier};
pub use registry::Registry;
use saip_limits::LogLimiter;

use crate::config::{Limits, Listener, Timeouts};
use crate::pipeline::{Pipeline, Room};
use crate::upstream::Pool;

/// What all listeners on one thread share.
pub struct Worker {
    pub pipeline: Pipeline,
    pub registry: Registry,
    pub limits: Limits,
    pub timeouts: Timeouts,
    /// How many requests are being answered.
    pub requests: Cell<usize>,
    pub escalation: Escalation,
    pub spool: Arc<Spool>,
    pub answers: Arc<AuthCache>,
    pub troubles: Arc<Troubles>,
}

/// The gates of the log lines that a client or an upstream can cause at will.
#[derive(Default)]
pub struct Troubles {
    client: LogLimiter,
    upstream: LogLimiter,
    overload: LogLimiter,
    pub upstream_failures: std::sync::atomic::AtomicU64,
}

/// One listener on one thread.
pub struct Door {
    pub worker: Rc<Worker>,
    pub listener: Arc<Listener>,
    /// One for each of the listener's upstreams.
    pub pools: Vec<Rc<Pool>>,
}

impl Worker {
    fn room(&self) -> Room {
        let limit = self.limits.requests;
        match limit.checked_sub(self.requests.get()) {
            None => Room::None,
            Some(left) if left < limit / 8 => Room::ForVerified,
            Some(_) => Room::ForAll,
        }
    }
}

impl Troubles {
    pub fn summarize(&self) {
        self.client.summarize("bad requests and connections");
        self.upstream.summarize("upstream failures");
        self.overload.summarize("refusals for want of room");
    }
}
