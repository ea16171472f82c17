//! What a listener's role works with.

use std::rc::Rc;
use std::sync::Arc;

use saip_proxy::Upstream;

use super::identity_headers::RESERVED;
use super::worker::Worker;
use crate::config::Listener;

/// One listener on one thread.
pub struct ListenerContext {
    pub worker: Rc<Worker>,
    pub config: Arc<Listener>,
    /// One for each of the listener's upstreams.
    pub upstreams: Vec<Upstream>,
}

impl ListenerContext {
    /// Must be called on the worker's thread.
    pub fn new(worker: Rc<Worker>, config: Arc<Listener>) -> Self {
        let start = |url| Upstream::start(url, config.upstream_roots.as_ref(), worker.timeouts.into(), &RESERVED);
        let upstreams =
            config.upstreams.iter().filter(|_| config.speaks_http()).map(|upstream| start(&upstream.url)).collect();
        Self { worker, config, upstreams }
    }
}
