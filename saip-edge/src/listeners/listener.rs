//! What a listener's role works with.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use super::routes::Routes;
use super::worker::Worker;
use crate::config::Listener;

/// One listener on one thread.
pub struct ListenerContext {
    pub worker: Rc<Worker>,
    /// As it was when it began to accept. Its certificates are kept current, and its upstreams are not.
    pub config: Arc<Listener>,
    routes: RefCell<Rc<Routes>>,
}

impl ListenerContext {
    /// Must be called on the worker's thread.
    pub fn new(worker: Rc<Worker>, config: Arc<Listener>) -> Self {
        let routes = Routes::start(config.clone(), worker.timeouts.get().into(), &worker.server.error_log, None);
        Self { worker, config, routes: Rc::new(routes).into() }
    }

    pub fn routes(&self) -> Rc<Routes> {
        self.routes.borrow().clone()
    }

    /// Takes the certificates and the upstreams of a listener that accepts like this one.
    pub fn follow(&self, new: Arc<Listener>) {
        self.config.settings.tls.iter().zip(&new.settings.tls).for_each(|(running, new)| running.replace(new));
        let Worker { timeouts, server, .. } = &*self.worker;
        self.routes.replace(Routes::start(new, timeouts.get().into(), &server.error_log, Some(&self.routes())).into());
    }
}
