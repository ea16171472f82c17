//! The state of one worker thread.

use std::cell::Cell;
use std::sync::Arc;

use super::auth_cache::AuthCache;
use super::error_log::Troubles;
use super::escalation::Escalation;
use super::registry::Registry;
use super::spool::Spool;
use crate::config::{Limits, Timeouts};
use crate::pipeline::{Pipeline, Room};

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

impl Worker {
    pub fn room(&self) -> Room {
        let limit = self.limits.requests;
        match limit.checked_sub(self.requests.get()) {
            None => Room::None,
            Some(left) if left < limit / 8 => Room::ForVerified,
            Some(_) => Room::ForAll,
        }
    }
}
