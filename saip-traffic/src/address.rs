//! How clients' addresses are grouped.

use std::net::IpAddr;

use ipnet::IpNet;

/// An IPv4 address by itself, or the /64 of an IPv6 address, since one host can use all of that.
pub fn address_of(address: IpAddr) -> IpNet {
    prefix(address, 32, 64)
}

/// The address's /24 or /48.
pub fn network_of(address: IpAddr) -> IpNet {
    prefix(address, 24, 48)
}

fn prefix(address: IpAddr, ipv4_bits: u8, ipv6_bits: u8) -> IpNet {
    // A dual-stack listener reports IPv4 clients as mapped addresses, which all lie in one /64.
    let address = address.to_canonical();
    IpNet::new_assert(address, if address.is_ipv4() { ipv4_bits } else { ipv6_bits }).trunc()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_grouped_by_their_family() {
        for (client, address, network) in [
            ("192.0.2.7", "192.0.2.7/32", "192.0.2.0/24"),
            ("::ffff:192.0.2.7", "192.0.2.7/32", "192.0.2.0/24"),
            ("2001:db8:1:2:3::4", "2001:db8:1:2::/64", "2001:db8:1::/48"),
        ] {
            assert_eq!(address_of(client.parse().unwrap()).to_string(), address);
            assert_eq!(network_of(client.parse().unwrap()).to_string(), network);
        }
    }
}
