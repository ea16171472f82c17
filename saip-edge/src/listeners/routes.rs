//! Which upstream serves a host.

use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;
use saip_proxy::{ErrorLog, Timeouts, Upstream};
use saip_verify::internal::Host;

use super::identity_headers::RESERVED;
use crate::config::{self, Listener};

/// One listener's upstreams, on one thread.
pub struct Routes {
    pub config: Arc<Listener>,
    timeouts: Timeouts,
    /// One for each of the configuration's.
    upstreams: Vec<Rc<Upstream>>,
}

impl Routes {
    /// Must be called on the worker's thread. The upstreams of `earlier` that have not changed keep their connections.
    pub fn start(config: Arc<Listener>, timeouts: Timeouts, log: &ErrorLog, earlier: Option<&Self>) -> Self {
        let roots = config.upstream_roots.as_ref();
        let earlier = earlier.filter(|it| {
            it.timeouts == timeouts
                && it.config.upstream_roots.as_ref().map(|it| &it.roots) == roots.map(|it| &it.roots)
        });
        let known: HashMap<_, _> =
            earlier.into_iter().flat_map(Self::all).map(|(it, upstream)| (&it.host, (it, upstream))).collect();
        let start = |wanted: &config::Upstream| match known.get(&wanted.host) {
            Some((route, upstream)) if route.servers == wanted.servers => Rc::clone(upstream),
            _ => Upstream::start(&wanted.servers, roots, timeouts, &RESERVED, &log.outages).into(),
        };
        let upstreams = config.upstreams.iter().filter(|_| config.speaks_http()).map(start).collect();
        Self { config, timeouts, upstreams }
    }

    pub fn find(&self, host: Option<&Host<'_>>) -> Option<&Upstream> {
        let is_named = |ours: &String| host.is_some_and(|host| host.matches(ours));
        self.all().find(|(route, _)| route.host.as_ref().is_none_or(is_named)).map(|(_, upstream)| &**upstream)
    }

    fn all(&self) -> impl Iterator<Item = (&config::Upstream, &Rc<Upstream>)> {
        self.config.upstreams.iter().zip(&self.upstreams)
    }
}
