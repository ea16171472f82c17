//! `kernel.new_connections`, as the daemon counts it.

use std::net::IpAddr;

use ipnet::IpNet;
use saip_limits::{Buckets, ClientNetwork, KeyedHash, Party, Quota};

use crate::limit::Limit;

const MAX_BUCKETS: usize = 1 << 18;

pub struct NewConnections {
    pub limit: Limit,
    buckets: Buckets,
    hash: KeyedHash,
}

/// Who else limits the same connections.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Enforcer {
    DaemonAlone,
    /// The kernel makes a client wait where the daemon can only reset. So the daemon allows twice the burst, and
    /// catches just what the kernel has not counted in time.
    KernelFirst,
}

impl Enforcer {
    pub(crate) fn allow_for(self, quota: Quota) -> Quota {
        if self == Self::KernelFirst { Quota { burst: quota.burst.saturating_mul(2), ..quota } } else { quota }
    }
}

impl NewConnections {
    /// How many clients' rates a /24 or a /48 has.
    pub const CLIENTS_IN_A_NETWORK: u32 = 16;

    pub fn new(limit: Limit) -> Self {
        Self { limit, buckets: Buckets::new(MAX_BUCKETS), hash: KeyedHash::random() }
    }

    /// That of one client, and that of its network.
    pub fn quotas(limit: Limit) -> [Quota; 2] {
        let own = limit.quota();
        let interval = own.interval.div_ceil(Self::CLIENTS_IN_A_NETWORK.into());
        [own, Quota { interval, burst: own.burst.saturating_mul(Self::CLIENTS_IN_A_NETWORK) }]
    }

    /// Counts a connection, or gives the client or network that has no token for it.
    pub fn take(&self, address: IpAddr, enforcer: Enforcer, now: u64) -> Result<(), IpNet> {
        let client = ClientNetwork::of(address);
        let take = |network: IpNet, quota| {
            let key = self.hash.of(&[&ClientNetwork::of(network.addr()).0, &[network.prefix_len()]]);
            self.buckets.take(key, Party::Client(client), enforcer.allow_for(quota), now).map_err(|_| network)
        };
        let [own, shared] = Self::quotas(self.limit);
        let token = take(client.network(), own)?;
        take(client.neighbourhood(), shared).map(drop).inspect_err(|_| token.give_back())
    }

    pub fn sweep(&self, now: u64) {
        self.buckets.sweep(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_has_the_rate_and_its_network_sixteen_times_that() {
        type Address = fn(u16, u16, u16) -> String;
        let families: [(Address, _, _); 2] = [
            (|network, client, _| format!("::ffff:192.0.{network}.{client}"), "192.0.2.0/32", "192.0.2.0/24"),
            (
                |network, client, host| format!("2001:db8:{network}:{client}::{host}"),
                "2001:db8:2::/64",
                "2001:db8:2::/48",
            ),
        ];
        for (address, own, shared) in families {
            let limit = NewConnections::new("2/day".parse().unwrap());
            let take = |network, client, host| {
                let taken = limit.take(address(network, client, host).parse().unwrap(), Enforcer::DaemonAlone, 1);
                taken.err().map(|network| network.to_string())
            };
            assert_eq!([1, 2, 3].map(|host| take(2, 0, host)), [None, None, Some(own.into())]);
            assert!((1..16).all(|client| take(2, client, 1).or(take(2, client, 2)).is_none()));
            assert_eq!(
                [2, 2, 2, 3].map(|network| take(network, 16, 1).is_some_and(|it| it == shared)),
                [true, true, true, false]
            );
        }
    }
}
