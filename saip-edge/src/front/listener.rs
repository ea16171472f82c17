//! What a listener's role works with.

use std::rc::Rc;
use std::sync::Arc;

use super::worker::Worker;
use crate::config::Listener;
use crate::upstream::Pool;

/// One listener on one thread.
pub struct Door {
    pub worker: Rc<Worker>,
    pub listener: Arc<Listener>,
    /// One for each of the listener's upstreams.
    pub pools: Vec<Rc<Pool>>,
}
