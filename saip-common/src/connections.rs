//! The layouts and the arithmetic by which the kernel limits new connections.

use crate::address::{Address, client_network};

/// A token bucket's constants. Its state is the time until which it has been paid for, and starts at zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct ConnectionRate {
    /// What one connection costs. Zero means that there is no limit.
    pub interval: u64,
    /// What a full bucket is worth.
    pub capacity: u64,
}

impl ConnectionRate {
    /// Whether one more connection fits.
    #[inline(always)]
    pub fn has_token(self, paid_until: u64, now: u64) -> bool {
        paid_until.wrapping_add(self.interval) <= now.wrapping_add(self.capacity)
    }

    /// The state after a connection. That is open already, so it may leave a debt, of up to one full bucket.
    #[inline(always)]
    pub fn charge(self, paid_until: u64, now: u64) -> u64 {
        paid_until.max(now).wrapping_add(self.interval).min(now.wrapping_add(self.capacity.wrapping_mul(2)))
    }
}

/// Whose bucket it is: a key of the CONNECTIONS and LIMITED maps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct BucketKey {
    /// Without its host bits.
    pub address: Address,
    /// Zero for one client, and one for its network.
    pub is_network: u32,
}

impl BucketKey {
    /// An IPv4 address, or an IPv6 /64.
    #[inline(always)]
    pub fn client(address: Address) -> Self {
        Self { address: client_network(address), is_network: 0 }
    }

    /// An IPv4 /24, or an IPv6 /48.
    #[inline(always)]
    pub fn network(address: Address) -> Self {
        let [a, b, c, d] = client_network(address);
        Self { address: [a, b & 0xffff_0000_u32.to_be(), c, d & 0xffff_ff00_u32.to_be()], is_network: 1 }
    }
}

/// A client that is banned or slowed: a value of the SHUT_OUT map.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct ShutOutEntry {
    /// When that ends.
    pub until: u64,
    /// How fast it may connect meanwhile. All zero for a ban.
    pub rate: ConnectionRate,
    /// The state for `rate`.
    pub paid_until: u64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_gives_its_burst_and_then_its_rate_and_its_debt_is_bounded() {
        let (rate, now) = (ConnectionRate { interval: 10, capacity: 30 }, 1000);
        let after = |connections| (0..connections).fold(0, |paid_until, _| rate.charge(paid_until, now));
        assert_eq!([0, 2, 3].map(|count| rate.has_token(after(count), now)), [true, true, false]);
        assert_eq!([9, 10].map(|later| rate.has_token(after(3), now + later)), [false, true]);
        assert_eq!([39, 40].map(|later| rate.has_token(after(500), now + later)), [false, true]);
    }
}
