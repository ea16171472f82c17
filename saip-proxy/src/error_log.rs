//! Rate limits on the log lines about errors.

use std::sync::Arc;

use saip_limits::LogLimiter;

use crate::upstream::health::Outages;

/// Limits the log lines that a client or an upstream can cause at will.
#[derive(Default)]
pub struct ErrorLog {
    pub client: LogLimiter,
    pub upstream: LogLimiter,
    pub overload: LogLimiter,
    pub upstream_failures: std::sync::atomic::AtomicU64,
    pub outages: Arc<Outages>,
}

impl ErrorLog {
    pub fn summarize(&self) {
        self.client.summarize("bad requests and connections");
        self.upstream.summarize("upstream failures");
        self.overload.summarize("refusals for want of room");
    }
}
