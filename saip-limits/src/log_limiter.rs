//! Keeps a flood of requests from becoming a flood of log lines.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::clock::monotonic;
use crate::quota::Quota;

const LINES: Quota = Quota::per_second(50);

/// Lets one kind of line through fifty times a second, and counts the rest.
#[derive(Default)]
pub struct LogLimiter {
    paid_until: AtomicU64,
    held_back: AtomicU64,
}

impl LogLimiter {
    pub fn admits(&self) -> bool {
        let now = monotonic();
        let take = |mut paid_until| LINES.take(&mut paid_until, now).ok().map(|()| paid_until);
        let is_admitted = self.paid_until.fetch_update(Relaxed, Relaxed, take).is_ok();
        if !is_admitted {
            self.held_back.fetch_add(1, Relaxed);
        }
        is_admitted
    }

    /// Logs how many lines about `what` were held back since the last call.
    pub fn summarize(&self, what: impl std::fmt::Display) {
        let count = self.held_back.swap(0, Relaxed);
        if count > 0 {
            tracing::info!("{what}: {count} more, not logged one by one");
        }
    }
}
