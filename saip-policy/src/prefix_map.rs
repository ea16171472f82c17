//! Values on networks, found by an address.

use std::collections::BTreeSet;
use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;

/// A lookup costs one probe for each length of prefix that is in use.
pub(crate) struct PrefixMap<T> {
    values: HashMap<IpNet, Vec<T>>,
    /// With whether each is of IPv6.
    lengths: BTreeSet<(bool, u8)>,
}

impl<T> Default for PrefixMap<T> {
    fn default() -> Self {
        Self { values: HashMap::default(), lengths: BTreeSet::new() }
    }
}

impl<T> PrefixMap<T> {
    pub fn insert(&mut self, network: IpNet, value: T) {
        self.lengths.insert((network.addr().is_ipv6(), network.prefix_len()));
        self.values.entry(network).or_default().push(value);
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.values.values().flatten()
    }

    /// The values of every network that holds the address.
    pub fn containing(&self, address: IpAddr) -> impl Iterator<Item = &T> {
        let lengths = self.lengths.iter().filter(move |(is_v6, _)| *is_v6 == address.is_ipv6());
        lengths.filter_map(move |(_, len)| self.values.get(&IpNet::new_assert(address, *len).trunc())).flatten()
    }
}
