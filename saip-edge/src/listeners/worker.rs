//! The state of one worker thread.

use std::rc::Rc;
use std::sync::Arc;

use saip_verify::internal::{Capacity, Claims, Request};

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
    /// Whom there is room for. A signed request that finds none takes the place of one that is kept waiting.
    pub fn capacity_for(&self, request: &Request<'_>) -> Capacity {
        let limit = self.limits.requests;
        match limit.checked_sub(self.server.requests()) {
            None if Claims::may_be_signed(request.headers) && self.pipeline.make_room() => Capacity::ForVerified,
            None => Capacity::None,
            Some(left) if left < limit / 8 => Capacity::ForVerified,
            Some(_) => Capacity::ForAll,
        }
    }
}
