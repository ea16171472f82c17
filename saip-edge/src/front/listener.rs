//! What a listener's role works with.

use std::rc::Rc;
use std::sync::Arc;

use saip_proxy::Upstream;

use super::identity_headers::RESERVED;
use super::worker::Worker;
use crate::config::Listener;

/// One listener on one thread.
pub struct Door {
    pub worker: Rc<Worker>,
    pub listener: Arc<Listener>,
    /// One for each of the listener's upstreams.
    pub upstreams: Vec<Upstream>,
}

impl Door {
    /// Must be called on the worker's thread.
    pub fn new(worker: Rc<Worker>, listener: Arc<Listener>) -> Self {
        let start = |url| Upstream::start(url, listener.upstream_roots.as_ref(), worker.timeouts.into(), &RESERVED);
        let upstreams =
            listener.upstreams.iter().filter(|_| listener.speaks_http()).map(|upstream| start(&upstream.url)).collect();
        Self { worker, listener, upstreams }
    }
}
