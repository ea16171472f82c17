//! The arithmetic of one token bucket.

use crate::clock::SECOND;

/// How fast a bucket fills, and how many tokens it holds.
///
/// A bucket's whole state is the time until which it has been paid for. Any time in the past is a
/// full bucket, so full buckets need not be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    /// The nanoseconds that one token is worth.
    pub interval: u64,
    pub burst: u32,
}

impl Quota {
    /// A second's tokens may be taken at once.
    pub const fn per_second(count: u32) -> Self {
        Self { interval: SECOND.div_ceil(count as u64), burst: count }
    }

    /// Goes into a bucket's key, since another quota on the same name is another bucket.
    pub fn mark(self) -> u128 {
        u128::from(self.interval) << 32 | u128::from(self.burst)
    }

    /// Takes a token, or gives the time at which there will be one.
    pub fn take(self, paid_until: &mut u64, now: u64) -> Result<(), u64> {
        let after = (*paid_until).max(now).saturating_add(self.interval);
        let earliest = after.saturating_sub(self.interval.saturating_mul(self.burst.into()));
        if earliest > now {
            return Err(earliest);
        }
        *paid_until = after;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_gives_its_burst_and_then_its_rate() {
        let (quota, mut bucket) = (Quota { interval: 30 * SECOND, burst: 2 }, 0);
        assert_eq!([(); 3].map(|()| quota.take(&mut bucket, SECOND)), [Ok(()), Ok(()), Err(31 * SECOND)]);
        assert_eq!(quota.take(&mut bucket, 31 * SECOND - 1), Err(31 * SECOND));
        assert_eq!(quota.take(&mut bucket, 31 * SECOND), Ok(()));
    }
}
