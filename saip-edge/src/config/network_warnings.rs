//! Warns of addresses and DNS settings that cannot work as they were meant.

use std::net::SocketAddr;

use saip_net::dns::Dnssec;

use super::error::Source;
use super::settings::Config;

pub fn check(config: &Config, source: &Source) {
    let mut taken = Vec::from_iter(config.listeners.iter().map(|listener| listener.address));
    for address in [config.admin_http, config.admin_dashboard].into_iter().flatten() {
        if let Some(other) = taken.iter().find(|other| overlap(address, **other)) {
            let warning = format!("the daemon cannot listen on both {other} and {address}; give one another port");
            source.warn(source.span_of("admin"), warning);
        }
        taken.push(address);
    }
    if let Some(server) = config.dns.servers.iter().find(|server| server.port() == 0) {
        source.warn(source.span_of("dns"), format!("no resolver listens on {server}; the usual port is 53"));
    }
    if config.dns.trust_anchor.is_some() && config.dns.dnssec == Dnssec::Off {
        source.warn(source.span_of("dns"), "`trust_anchor_file` does nothing while `dnssec` is \"off\"");
    }
}

/// `[::]` takes in IPv4 too.
pub fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    let covers = |wide: SocketAddr, narrow: SocketAddr| {
        wide.ip() == narrow.ip() || (wide.ip().is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4()))
    };
    one.port() != 0 && one.port() == other.port() && (covers(one, other) || covers(other, one))
}
