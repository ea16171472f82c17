//! Who is charged for a share of something that is bounded: a client, or a registered domain.

use std::net::IpAddr;
use std::sync::LazyLock;

use ipnet::IpNet;

use crate::keyed_hash::KeyedHash;

static HASH: LazyLock<KeyedHash> = LazyLock::new(KeyedHash::random);

/// Whose share an entry takes. It means nothing outside this process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Owner(pub(crate) u64);

/// Who has caused an entry. Finding its [`Owner`] takes long, so that is left until the entry is known to be new.
#[derive(Clone, Copy, Debug)]
pub enum Party<'a> {
    Operator,
    /// One that has proved who it is.
    Vendor(&'a str),
    Client(ClientNetwork),
}

/// What counts as one client: an IPv4 address, or an IPv6 /64.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClientNetwork(pub [u8; 16]);

impl Owner {
    /// A vendor's registered domain, since subdomains are free.
    pub fn domain(vendor: &str) -> Self {
        Self::named(&[b"domain", registered_domain(vendor).as_bytes()])
    }

    /// An IPv4 address, or an IPv6 /48, since a site is commonly given a whole one.
    pub fn client(client: ClientNetwork) -> Self {
        let len = if client.network().addr().is_ipv4() { 16 } else { 6 };
        Self::named(&[b"client", &client.0[..len]])
    }

    pub fn address(address: IpAddr) -> Self {
        Self::client(ClientNetwork::of(address))
    }

    pub fn named(parts: &[&[u8]]) -> Self {
        Self(HASH.of(parts) as u64)
    }
}

impl Party<'_> {
    pub fn owner(self) -> Owner {
        match self {
            Self::Operator => Owner(0),
            Self::Vendor(vendor) => Owner::domain(vendor),
            Self::Client(client) => Owner::client(client),
        }
    }
}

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

    /// Its /24, or its /48.
    pub fn neighbourhood(self) -> IpNet {
        let address = self.network().addr();
        IpNet::new_assert(address, if address.is_ipv4() { 24 } else { 48 }).trunc()
    }
}

/// Who pays for a vendor's share of a table: its registered domain, since subdomains are free.
pub fn registered_domain(vendor: &str) -> &str {
    psl::domain_str(vendor).unwrap_or(vendor)
}
