//! What the proxy is configured with.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use crate::tls::Tls;

/// The most that a connection buffers in each direction.
pub const BUFFER_BYTES: usize = 128 << 10;

pub struct ListenerSettings {
    pub tls: Option<Tls>,
    pub trusted_proxies: Vec<IpNet>,
    /// Whether trusted proxies must send a PROXY header, or must not. `None` lets them choose.
    pub proxy_protocol: Option<bool>,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// For one thread. When it is reached, connections are evicted or the new one is refused.
    pub connections: usize,
    /// A request whose head is larger gets 431.
    pub header_bytes: usize,
    /// A request with more headers gets 431.
    pub header_count: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timeouts {
    /// For the whole of a request's head.
    pub header: Duration,
    /// Between the requests of a connection.
    pub idle: Duration,
    /// For a gap in a request's body.
    pub body: Duration,
    /// For a client that takes nothing of its response.
    pub send: Duration,
    /// For a connection to the upstream.
    pub connect: Duration,
    /// For the head of the upstream's response.
    pub response: Duration,
    /// For a gap in a response's body or in a tunnel.
    pub stream: Duration,
}

impl ListenerSettings {
    pub fn trusts(&self, peer: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&peer))
    }
}
