//! The first step of escalation for a refusal that holds against an address: how many are answered.

use saip_limits::clock::SECOND;
use saip_limits::{Buckets, ClientNetwork, KeyedHash, Party, Quota};

/// More than a heavy page has parts.
const ANONYMOUS_BURST: u32 = 500;
/// How many seconds' answers a caller that makes a claim can have at once.
const CLAIM_SECONDS: u32 = 10;
const MAX_SENDERS: usize = 1 << 18;

/// An address has two allowances, so that a forger cannot use up that of a browser beside it.
pub struct SenderAnswers {
    anonymous: Quota,
    claiming: Quota,
    buckets: Buckets,
    hash: KeyedHash,
}

impl SenderAnswers {
    pub fn new(per_second: u32) -> Self {
        let interval = SECOND.div_ceil(per_second.max(1).into());
        Self {
            anonymous: Quota { interval, burst: ANONYMOUS_BURST.max(per_second * CLAIM_SECONDS) },
            claiming: Quota { interval, burst: per_second * CLAIM_SECONDS },
            buckets: Buckets::new(MAX_SENDERS),
            hash: KeyedHash::random(),
        }
    }

    /// Takes one answer, if the client has one left.
    pub fn take(&self, client: ClientNetwork, is_anonymous: bool, now: u64) -> bool {
        let key = self.hash.of(&[&client.0, &[is_anonymous.into()]]);
        let quota = if is_anonymous { self.anonymous } else { self.claiming };
        self.buckets.take(key, Party::Client(client), quota, now).is_ok()
    }

    pub fn sweep(&self, now: u64) {
        self.buckets.sweep(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_browser_has_its_burst_whatever_the_rate_and_whoever_shares_its_address() {
        for (per_second, claims) in [(10, 100), (0, 0)] {
            let (answers, client) = (SenderAnswers::new(per_second), ClientNetwork([1; 16]));
            let count = |is_anonymous, now| (0..1000).filter(|_| answers.take(client, is_anonymous, now)).count();
            assert_eq!([count(false, SECOND), count(true, SECOND)], [claims, 500]);
            assert_eq!(count(true, 2 * SECOND), per_second.max(1) as usize);
        }
    }
}
