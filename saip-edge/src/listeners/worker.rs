//! The state of one worker thread.

use std::rc::Rc;
use std::sync::Arc;

use saip_verify::internal::Capacity;

use super::auth_cache::AuthCache;
use super::connection::Server;
use super::escalation::Escalation;
use super::spool::Spool;
use crate::config::{Limits, Timeouts};
use crate::pipeline::Pipeline;

/// What all listeners on one thread share.
pub struct Worker {
    pub pipeline: Pipeline,
    pub server: Rc<Server>,
    pub limits: Limits,
    pub timeouts: Timeouts,
    pub escalation: Escalation,
    pub spool: Arc<Spool>,
    pub answers: Arc<AuthCache>,
}

impl Worker {
    pub fn capacity(&self) -> Capacity {
        let limit = self.limits.requests;
        match limit.checked_sub(self.server.requests()) {
            None => Capacity::None,
            Some(left) if left < limit / 8 => Capacity::ForVerified,
            Some(_) => Capacity::ForAll,
        }
    }
}
