//! How many clients the limit on open files leaves room for.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::config::{Config, Limits};

/// For the state, DNS, the admin socket and the maps.
const SPARE_DESCRIPTORS: usize = 384;

pub fn descriptors_for(connections: usize) -> usize {
    connections.saturating_mul(2).saturating_add(SPARE_DESCRIPTORS)
}

/// Raises the limit on open files as far as it goes.
pub fn raise_limit() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

/// Each worker's share of what fits in that limit.
pub fn worker_limits(config: &Config, workers: usize) -> Limits {
    let descriptors = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
    // Each client may need a connection to the upstream.
    let max_clients = (descriptors.saturating_sub(SPARE_DESCRIPTORS) / 2).max(workers);
    if max_clients < config.limits.connections {
        tracing::warn!(
            "only {descriptors} files may be open, so at most {max_clients} clients are served at once; raise `ulimit -Hn`"
        );
    }
    let connections = config.limits.connections.min(max_clients).div_ceil(workers);
    Limits { connections, requests: config.limits.requests.div_ceil(workers), ..config.limits }
}
