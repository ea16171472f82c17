//! Who is charged for a share of something that is bounded: a client, or a registered domain.

use std::net::IpAddr;

use ipnet::IpNet;

/// What counts as one client: an IPv4 address, or an IPv6 /64.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClientNetwork(pub [u8; 16]);

impl ClientNetwork {
    pub fn of(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => (address.to_bits() & !u128::from(u64::MAX)).to_be_bytes(),
        })
    }

    pub fn network(self) -> IpNet {
        let address = IpAddr::from(self.0).to_canonical();
        IpNet::new_assert(address, if address.is_ipv4() { 32 } else { 64 })
    }
}

/// Who pays for a vendor's share of a table: its registered domain, since subdomains are free.
pub fn registered_domain(vendor: &str) -> &str {
    psl::domain_str(vendor).unwrap_or(vendor)
}
