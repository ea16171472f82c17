//! The daemon's side of the kernel's buckets for new connections.

use aya::maps::{HashMap, MapData};
use ipnet::IpNet;
use saip_common::connections::{BucketKey, ConnectionRate};
use saip_limits::{ClientNetwork, Quota};
use saip_policy::{Limit, NewConnections};

use super::layout::{address, ip_address};

/// The kernel forgets the oldest, and the daemon's own table is far larger.
pub const MAX_BUCKETS: u32 = 1 << 14;
/// More than LIMITED holds. The programs can refill it while it is read.
const MAX_TAKEN: usize = 512;

pub struct ConnectionBuckets {
    pub buckets: HashMap<MapData, BucketKey, u64>,
    pub limited: HashMap<MapData, BucketKey, u8>,
    pub rates: [ConnectionRate; 2],
}

/// That of one client, and that of its network.
pub fn rates(limit: Option<Limit>) -> [ConnectionRate; 2] {
    limit.map_or_else(Default::default, |limit| NewConnections::quotas(limit).map(rate))
}

pub fn rate(Quota { interval, burst }: Quota) -> ConnectionRate {
    // The programs add twice the capacity to the time.
    ConnectionRate { interval, capacity: interval.saturating_mul(burst.into()).min(u64::MAX / 4) }
}

impl ConnectionBuckets {
    /// For a client or network that the daemon has found over its rate. If this fails, the daemon goes on refusing.
    pub fn empty(&mut self, network: IpNet, now: u64) {
        let is_client = ClientNetwork::of(network.addr()).network() == network;
        let (key, rate) = match address(network.addr()) {
            address if is_client => (BucketKey::client(address), self.rates[0]),
            address => (BucketKey::network(address), self.rates[1]),
        };
        let _ = self.buckets.insert(key, now + rate.capacity, 0);
    }

    /// The clients and networks that a packet has been dropped for since the last call.
    pub fn take_limited(&mut self) -> Vec<IpNet> {
        let keys = Vec::from_iter(self.limited.keys().take(MAX_TAKEN).flatten());
        let network = |key: &BucketKey| {
            let client = ClientNetwork::of(ip_address(key.address));
            if key.is_network == 0 { client.network() } else { client.neighbourhood() }
        };
        keys.iter().filter(|key| self.limited.remove(key).is_ok()).map(network).collect()
    }
}
