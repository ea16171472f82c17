//! What a listener's role works with.

use std::rc::Rc;
use std::sync::Arc;

use super::routes::Routes;
use super::worker::Worker;
use crate::config::Listener;

/// One listener on one thread.
pub struct ListenerContext {
    pub worker: Rc<Worker>,
    pub config: Arc<Listener>,
    pub routes: Rc<Routes>,
}

impl ListenerContext {
    /// Must be called on the worker's thread.
    pub fn new(worker: Rc<Worker>, config: Arc<Listener>) -> Self {
        let routes = Routes::start(config.clone(), worker.timeouts.into(), &worker.server.error_log).into();
        Self { worker, config, routes }
    }
}
