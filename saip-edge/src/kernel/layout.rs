//! The daemon's values in the form that the maps hold.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use saip_common::maps::{Address, FOREVER, FlowKey};
use saip_limits::clock::Now;

pub fn flow_key(remote: SocketAddr, local: SocketAddr) -> FlowKey {
    FlowKey {
        remote: address(remote.ip()),
        local: address(local.ip()),
        remote_port: remote.port(),
        local_port: local.port(),
    }
}

pub fn address(address: IpAddr) -> Address {
    let octets = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    std::array::from_fn(|index| u32::from_ne_bytes(octets.as_chunks().0[index]))
}

/// The length of a network's prefix in a trie's key of type `T`, which ends in the address.
pub fn prefix_len<T>(network: &IpNet) -> u32 {
    size_of::<T>() as u32 * 8 - u32::from(network.max_prefix_len() - network.prefix_len())
}

pub fn until(expires_ms: Option<u64>, now: Now) -> u64 {
    expires_ms.map_or(FOREVER, |expires| now.monotonic_at(expires))
}
