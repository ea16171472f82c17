//! The tokens that one thread has taken ahead from the fleet's buckets, so that a busy caller's requests need not each
//! wait for the store.
//!
//! The store books them at the end of their life, so no use of them can exceed a rate. It gives them only from a bucket
//! that is nearly full, so those that go unused cost their owner little of its burst.

use foldhash::HashMap;
use saip_limits::Quota;
use saip_limits::clock::SECOND;

/// For how long they may be used.
pub const LIFE: u64 = SECOND / 10;
/// Those in use are all renewed together this often, before they end.
const PERIOD: u64 = LIFE * 3 / 4;
/// They come out of this part of a bucket's burst.
pub const PART_OF_BURST: u64 = 8;
const MAX_BUCKETS: usize = 1 << 14;

#[derive(Default)]
pub struct Advances {
    by_bucket: HashMap<u128, Span>,
    swept_at: u64,
    renewed_at: u64,
}

/// Tokens to take ahead while no request waits for them.
pub struct Renewal {
    pub bucket: u128,
    pub quota: Quota,
    pub count: u32,
}

/// One life's worth of a bucket's requests.
struct Span {
    quota: Quota,
    until: u64,
    requests: u32,
    /// `None` unless the store has given some.
    left: Option<u32>,
}

impl Advances {
    /// Takes a token, or says how many to take ahead while the store is asked for this one.
    pub fn take(&mut self, bucket: u128, quota: Quota, now: u64) -> Result<(), u32> {
        let most = most_ahead(quota);
        if now > self.swept_at + SECOND {
            self.by_bucket.retain(|_, span| now < span.until + LIFE);
            self.swept_at = now;
        }
        if most < 2 || (self.by_bucket.len() >= MAX_BUCKETS && !self.by_bucket.contains_key(&bucket)) {
            return Err(0);
        }
        let span = self.by_bucket.entry(bucket).or_insert(Span { quota, until: 0, requests: 0, left: None });
        span.quota = quota;
        let wanted = match &mut span.left {
            _ if now >= span.until + LIFE => 0,
            _ if now >= span.until => (span.requests + span.requests / 4).saturating_sub(1),
            Some(0) => 2 * span.requests,
            left => {
                span.requests += 1;
                return left.as_mut().map(|left| *left -= 1).ok_or(0);
            }
        };
        *span = Span { quota, until: now + LIFE, requests: 1, left: None };
        Err(wanted.min(most))
    }

    /// `asked_at` is the time of the `take` that has asked for them.
    pub fn add(&mut self, bucket: u128, count: u32, asked_at: u64) {
        if let Some(span) = self.by_bucket.get_mut(&bucket).filter(|span| span.until == asked_at + LIFE) {
            span.left = Some(count);
        }
    }

    pub fn due(&mut self, now: u64) -> Vec<Renewal> {
        if now < self.renewed_at + PERIOD {
            return Vec::new();
        }
        self.renewed_at = now;
        let ending = |span: &Span| span.left.is_some() && (now + 1..now + PERIOD).contains(&span.until);
        let renewals = self.by_bucket.iter().filter(|(_, span)| ending(span)).map(|(&bucket, span)| {
            let in_a_life = u64::from(span.requests) * LIFE / (now + LIFE - span.until);
            let count = u32::try_from(in_a_life + in_a_life / 4).unwrap_or(u32::MAX).min(most_ahead(span.quota));
            Renewal { bucket, quota: span.quota, count }
        });
        renewals.filter(|renewal| renewal.count >= 2).collect()
    }

    /// `asked_at` is the time of the `due` that has asked for them. They replace any that are left.
    pub fn renew(&mut self, Renewal { bucket, count, .. }: Renewal, asked_at: u64) {
        if let Some(span) = self.by_bucket.get_mut(&bucket).filter(|span| span.until < asked_at + LIFE) {
            (span.until, span.requests, span.left) = (asked_at + LIFE, 0, Some(count));
        }
    }
}

fn most_ahead(quota: Quota) -> u32 {
    let part = quota.interval.saturating_mul(quota.burst.into()) / PART_OF_BURST;
    u32::try_from(part.saturating_sub(LIFE) / quota.interval.max(1) / 2).unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many requests wait for the store, and how many tokens it gives, for so many requests in each of ten seconds.
    fn cost(quota: Quota, each_second: u64) -> [u64; 2] {
        let (mut advances, mut calls, mut tokens) = (Advances::default(), 0, 0);
        for now in (0..10 * each_second).map(|place| SECOND + place * SECOND / each_second) {
            for renewal in advances.due(now) {
                tokens += 1 + u64::from(renewal.count);
                advances.renew(renewal, now);
            }
            if let Err(ahead) = advances.take(1, quota, now) {
                (calls, tokens) = (calls + 1, tokens + 1 + u64::from(ahead));
                (ahead > 0).then(|| advances.add(1, ahead, now));
            }
        }
        [calls, tokens]
    }

    #[test]
    fn only_a_busy_caller_with_a_wide_limit_takes_tokens_ahead() {
        assert_eq!(cost(Quota::per_second(100_000), 200), [21, 3477]);
        assert_eq!(cost(Quota::per_second(100_000), 5), [50, 50]);
        assert_eq!(cost(Quota::per_second(100), 50), [500, 500]);
    }

    #[test]
    fn renewed_tokens_end_a_life_after_they_were_asked_for_and_unused_ones_are_not_renewed() {
        let (mut advances, quota, asked_at) = (Advances::default(), Quota::per_second(100_000), SECOND + PERIOD);
        assert_eq!(advances.take(1, quota, SECOND), Err(0));
        advances.add(1, 50, SECOND);
        (0..5).for_each(|_| advances.take(1, quota, SECOND).unwrap());
        let renewal = advances.due(asked_at).pop().unwrap();
        assert_eq!((renewal.count, advances.due(asked_at + 1).len()), (10, 0));
        advances.renew(renewal, asked_at);
        assert_eq!(advances.due(asked_at + PERIOD).len(), 0);
        assert_eq!([LIFE - 1, LIFE].map(|age| advances.take(1, quota, asked_at + age)), [Ok(()), Err(0)]);
    }

    #[test]
    fn tokens_end_with_their_life_however_late_they_arrive() {
        let (mut advances, quota) = (Advances::default(), Quota::per_second(100_000));
        assert_eq!(advances.take(1, quota, SECOND), Err(0));
        advances.add(1, 50, SECOND);
        assert_eq!([LIFE - 1, LIFE].map(|age| advances.take(1, quota, SECOND + age)), [Ok(()), Err(1)]);
        advances.add(1, 50, SECOND);
        assert_eq!(advances.take(1, quota, SECOND + LIFE + 1), Err(0));
    }
}
