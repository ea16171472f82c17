//! A bounded table of token buckets.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::DashMap;
use foldhash::fast::RandomState;

use crate::quota::Quota;

/// Once the table is full, newcomers share this many more buckets among them.
const OVERFLOW_BUCKETS: u128 = 1 << 16;

/// Only buckets that are not full take memory, at most 76 bytes each. None is ever pushed out.
pub struct Buckets {
    paid_until: DashMap<u128, u64, RandomState>,
    len: AtomicUsize,
    capacity: usize,
}

/// A token that was taken, and can be given back.
pub struct Token<'a> {
    buckets: &'a Buckets,
    key: u128,
    quota: Quota,
}

impl Buckets {
    pub fn new(capacity: usize) -> Self {
        Self { paid_until: DashMap::default(), len: AtomicUsize::new(0), capacity }
    }

    /// Takes a token from the bucket with this keyed hash, or gives the time at which there will be one.
    pub fn take(&self, mut key: u128, quota: Quota, now: u64) -> Result<Token<'_>, u64> {
        if self.len.load(Relaxed) >= self.capacity && !self.paid_until.contains_key(&key) {
            key %= OVERFLOW_BUCKETS;
        }
        let mut bucket = self.paid_until.entry(key).or_insert_with(|| {
            self.len.fetch_add(1, Relaxed);
            0
        });
        quota.take(&mut bucket, now).map(|()| Token { buckets: self, key, quota })
    }

    pub fn give_back(&self, key: u128, quota: Quota) {
        if let Some(mut paid_until) = self.paid_until.get_mut(&key) {
            *paid_until = paid_until.saturating_sub(quota.interval);
        }
    }

    /// Forgets the buckets that have filled up again.
    pub fn sweep(&self, now: u64) {
        let mut removed = 0;
        self.paid_until.retain(|_, paid_until| {
            removed += usize::from(*paid_until <= now);
            *paid_until > now
        });
        if self.len.fetch_sub(removed, Relaxed) < self.paid_until.capacity() / 8 {
            self.paid_until.shrink_to_fit();
        }
    }
}

impl Token<'_> {
    pub fn give_back(self) {
        self.buckets.give_back(self.key, self.quota);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::SECOND;

    #[test]
    fn a_full_table_stays_bounded_and_keeps_the_buckets_that_it_has() {
        let (buckets, quota) = (Buckets::new(10), Quota { interval: 60 * SECOND, burst: 1 });
        assert!(buckets.take(u128::MAX, quota, SECOND).is_ok());
        let served = (1 << 20..(1 << 20) + 200_000).filter(|key| buckets.take(*key, quota, SECOND).is_ok()).count();
        assert_eq!((served, buckets.paid_until.len()), (9 + (1 << 16), 10 + (1 << 16)));
        assert_eq!(buckets.take(u128::MAX, quota, SECOND).err(), Some(61 * SECOND));
        buckets.sweep(61 * SECOND);
        assert_eq!((buckets.len.load(Relaxed), buckets.paid_until.len()), (0, 0));
    }
}
