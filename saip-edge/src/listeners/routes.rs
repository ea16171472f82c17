//! Which upstream serves a host.

use std::sync::Arc;

use saip_proxy::{ErrorLog, Timeouts, Upstream};
use saip_verify::internal::Host;

use super::identity_headers::RESERVED;
use crate::config::{self, Listener};

/// One listener's upstreams, on one thread.
pub struct Routes {
    config: Arc<Listener>,
    /// One for each of the configuration's.
    upstreams: Vec<Upstream>,
}

impl Routes {
    /// Must be called on the worker's thread.
    pub fn start(config: Arc<Listener>, timeouts: Timeouts, log: &ErrorLog) -> Self {
        let start = |urls| Upstream::start(urls, config.upstream_roots.as_ref(), timeouts, &RESERVED, &log.outages);
        let upstreams =
            config.upstreams.iter().filter(|_| config.speaks_http()).map(|upstream| start(&upstream.servers)).collect();
        Self { config, upstreams }
    }

    pub fn find(&self, host: Option<&Host<'_>>) -> Option<(&config::Upstream, &Upstream)> {
        let is_named = |ours: &String| host.is_some_and(|host| host.matches(ours));
        let mut routes = self.config.upstreams.iter().zip(&self.upstreams);
        routes.find(|(route, _)| route.host.as_ref().is_none_or(is_named))
    }
}
