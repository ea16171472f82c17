//! The local addresses that connections come from.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// The one of a network's addresses whose turn it is. Where there are several /64s, each turn has another, since an
/// edge takes a /64 for one client.
pub fn nth(network: IpNet, turn: usize) -> IpAddr {
    let host_bits = u32::from(network.max_prefix_len() - network.prefix_len());
    let within = |bits: u32| turn as u128 % (1 << bits);
    match network.network() {
        // The first and the last are no host's.
        IpAddr::V4(first) if host_bits > 1 => {
            Ipv4Addr::from_bits(first.to_bits() + 1 + (turn as u64 % ((1 << host_bits) - 2)) as u32).into()
        }
        IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() + within(host_bits) as u32).into(),
        IpAddr::V6(first) if host_bits > 64 => {
            Ipv6Addr::from_bits(first.to_bits() | within(host_bits - 64) << 64 | 1).into()
        }
        IpAddr::V6(first) => Ipv6Addr::from_bits(first.to_bits() | within(host_bits)).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_take_turns_within_their_network() {
        for (network, expected) in [
            ("192.0.2.7/32", ["192.0.2.7"; 3]),
            ("192.0.2.4/30", ["192.0.2.5", "192.0.2.6", "192.0.2.5"]),
            ("2001:db8::/127", ["2001:db8::", "2001:db8::1", "2001:db8::"]),
            ("2001:db8::/48", ["2001:db8::1", "2001:db8:0:1::1", "2001:db8:0:2::1"]),
        ] {
            assert_eq!([0, 1, 2].map(|turn| nth(network.parse().unwrap(), turn).to_string()), expected);
        }
    }
}
