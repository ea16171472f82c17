//! Fixed-size keys for tables that strangers fill. Nobody can aim at a slot without the secret.

use std::hash::Hasher;
use std::net::IpAddr;

use ipnet::IpNet;
use siphasher::sip128::{Hasher128, SipHasher13};

/// SipHash-1-3 with 128 bits of output. Nonce journals hold its results, so they must not change.
#[derive(Clone, Copy)]
pub struct KeyedHash(SipHasher13);

impl KeyedHash {
    pub fn new(secret: &[u8; 16]) -> Self {
        Self(SipHasher13::new_with_key(secret))
    }

    pub fn random() -> Self {
        Self::new(&random_bytes())
    }

    pub fn of(&self, parts: &[&[u8]]) -> u128 {
        let mut hasher = self.0;
        for part in parts {
            hasher.write(&(part.len() as u16).to_le_bytes());
            hasher.write(part);
        }
        hasher.finish128().as_u128()
    }
}

pub fn random_bytes<const LEN: usize>() -> [u8; LEN] {
    let mut bytes = [0; LEN];
    getrandom::fill(&mut bytes).expect("Linux has had getrandom since 3.17");
    bytes
}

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
