//! The daemon's values in the form that the maps hold.

use std::net::{IpAddr, SocketAddr};

use aya::maps::lpm_trie::Key;
use ipnet::IpNet;
use saip_common::maps::{Address, FOREVER, FlowKey, TrieData};
use saip_limits::clock::Now;
use saip_proxy::Endpoints;

pub fn flow_key(Endpoints { remote, local }: Endpoints) -> FlowKey {
    FlowKey {
        remote: address(remote.ip()),
        local: address(local.ip()),
        remote_port: remote.port(),
        local_port: local.port(),
    }
}

/// The inverse of [`flow_key`].
pub fn endpoints(flow: &FlowKey) -> Endpoints {
    let end = |words, port| SocketAddr::new(ip_address(words), port);
    Endpoints::new(end(flow.remote, flow.remote_port), end(flow.local, flow.local_port))
}

/// An IPv4 address stays mapped.
pub fn ip_address(words: Address) -> IpAddr {
    IpAddr::from(std::array::from_fn::<u8, 16, _>(|index| words[index / 4].to_ne_bytes()[index % 4]))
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

/// The key of an entry that is only ever matched whole.
pub fn whole(data: TrieData) -> Key<TrieData> {
    Key::new(size_of::<TrieData>() as u32 * 8, data)
}

pub fn until(expires_ms: Option<u64>, now: Now) -> u64 {
    expires_ms.map_or(FOREVER, |expires| now.monotonic_at(expires))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flow_key_leads_back_to_its_connection() {
        for remote in ["192.0.2.1:5000", "[::ffff:192.0.2.1]:5000", "[2001:db8::1]:5000", "[fe80::1%2]:5000"] {
            let ends = Endpoints::new(remote.parse().unwrap(), "[2001:db8::2]:443".parse().unwrap());
            assert!(endpoints(&flow_key(ends)) == ends, "{remote}");
        }
    }
}
