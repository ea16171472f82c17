//! The answers to recent auth subrequests. A take-over passes them on, since a proxy may ask again across one.

use std::net::IpAddr;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use http::HeaderMap;
use saip_limits::clock::SECOND;
use saip_limits::{FifoCache, KeyedHash, Owner};

use crate::successor::{AuthAnswer, Query, Successor};

/// A proxy asks again within moments, or after its upstream has failed.
const MAX_ANSWERS: usize = 8192;
const LIFETIME: u64 = 60 * SECOND;
const SWEEP_PERIOD: u64 = 5 * SECOND;

/// The latest answers, by the id that the proxy has given their request.
pub struct AuthCache {
    hash: KeyedHash,
    /// For unsigned requests, and for signed ones. Only the second kind is refused if its answer has been forgotten.
    given: [FifoCache<Answer>; 2],
    /// The period in which expired answers were last removed.
    swept_in: AtomicU64,
    successor: OnceLock<Successor>,
}

/// One that admits its request.
#[derive(Clone)]
pub struct Answer {
    pub client: IpAddr,
    /// On the monotonic clock.
    pub given_at: u64,
    /// Whether it rests on a signature that was checked against an empty body.
    pub needs_empty_body: bool,
    pub headers: HeaderMap,
}

impl AuthCache {
    /// Two that have the same hash can pass answers from one to the other.
    pub fn new(hash: KeyedHash) -> Self {
        let given = [MAX_ANSWERS; 2].map(FifoCache::new);
        Self { hash, given, swept_in: AtomicU64::new(0), successor: OnceLock::new() }
    }

    /// Its lowest bit picks the table.
    pub fn key(&self, question: &[&[u8]], is_signed: bool) -> u128 {
        self.hash.of(question) & !1 | u128::from(is_signed)
    }

    pub async fn get(&self, key: u128, now: u64) -> Option<Answer> {
        if let Some(answer) = self.table(key).get(key).filter(|answer| answer.holds_at(now)) {
            return Some(answer);
        }
        // A failure has been logged.
        let passed: Option<AuthAnswer> = self.successor.get()?.ask(Query::AuthAnswer(key.to_le_bytes())).await.ok()?;
        passed.map(Answer::from_passed)
    }

    /// A successor has it too when this returns.
    pub async fn insert(&self, key: u128, answer: Answer) {
        let (client, now) = (answer.client, answer.given_at);
        // Otherwise many addresses' expired answers would leave a busy one little room for those that hold.
        if self.swept_in.load(Relaxed) < now / SWEEP_PERIOD
            && self.swept_in.fetch_max(now / SWEEP_PERIOD, Relaxed) < now / SWEEP_PERIOD
        {
            self.given.iter().for_each(|table| table.retain(|answer| answer.holds_at(now)));
        }
        self.table(key).insert(key, answer, Owner::address(client));
        // `hand_over` works in the other order, so one of the two passes it on.
        if let Some(successor) = self.successor.get()
            && let Some(answer) = self.table(key).get(key)
        {
            // A failure has been logged.
            let _ = successor.ask::<()>(Query::KeepAuthAnswer(answer.to_passed(key))).await;
        }
    }

    /// Gives the answers so far, the oldest first.
    pub fn hand_over(&self, successor: Successor) -> Vec<AuthAnswer> {
        self.successor.get_or_init(|| successor);
        let mut answers = Vec::from_iter(self.given.iter().flat_map(FifoCache::entries));
        answers.sort_unstable_by_key(|(_, answer)| answer.given_at);
        answers.into_iter().map(|(key, answer)| answer.to_passed(key)).collect()
    }

    pub async fn adopt(&self, passed: AuthAnswer) {
        self.insert(u128::from_le_bytes(passed.key), Answer::from_passed(passed)).await;
    }

    fn table(&self, key: u128) -> &FifoCache<Answer> {
        &self.given[(key & 1) as usize]
    }
}

impl Answer {
    pub fn to_passed(&self, key: u128) -> AuthAnswer {
        let headers = self
            .headers
            .iter()
            .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into()));
        let Self { client, given_at, needs_empty_body, .. } = *self;
        AuthAnswer { key: key.to_le_bytes(), client, given_at, needs_empty_body, headers: headers.collect() }
    }

    fn from_passed(AuthAnswer { client, given_at, needs_empty_body, headers, .. }: AuthAnswer) -> Self {
        let header = |(name, value): (String, String)| Some((name.try_into().ok()?, value.try_into().ok()?));
        Self { client, given_at, needs_empty_body, headers: headers.into_iter().filter_map(header).collect() }
    }

    fn holds_at(&self, now: u64) -> bool {
        now < self.given_at + LIFETIME
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::ops::Range;

    use futures_util::FutureExt;

    use super::*;

    const FLOOD: Range<u32> = 1000..30_000;

    fn key(cache: &AuthCache, number: u32, is_signed: bool) -> u128 {
        cache.key(&[&number.to_le_bytes()], is_signed)
    }

    fn answer(cache: &AuthCache, key: u128, client: u32, given_at: u64) {
        let client = Ipv4Addr::from_bits(client).into();
        let answer = Answer { client, given_at, needs_empty_body: false, headers: HeaderMap::new() };
        cache.insert(key, answer).now_or_never().unwrap();
    }

    fn is_remembered(cache: &AuthCache, number: u32, now: u64) -> bool {
        cache.get(key(cache, number, true), now).now_or_never().unwrap().is_some()
    }

    #[test]
    fn an_answer_that_awaits_its_second_question_outlasts_older_ones_that_have_had_theirs() {
        let cache = AuthCache::new(KeyedHash::new(&[7; 16]));
        for number in FLOOD {
            answer(&cache, key(&cache, number, true), 1, 0);
            assert!(number % 7 == 0 || is_remembered(&cache, number, 0));
            assert!(number < FLOOD.start + 7000 || is_remembered(&cache, number - 7000, 0), "{number}");
        }
    }

    #[test]
    fn neither_unsigned_nor_expired_answers_of_many_addresses_take_a_busy_agents_room() {
        for (is_signed, now) in [(false, 0), (true, LIFETIME)] {
            let cache = AuthCache::new(KeyedHash::new(&[7; 16]));
            FLOOD.for_each(|number| answer(&cache, key(&cache, number, is_signed), number, 0));
            (0..1000).for_each(|number| answer(&cache, key(&cache, number, true), 1, now));
            assert!((0..1000).all(|number| is_remembered(&cache, number, now)));
            assert!(!is_remembered(&cache, 0, now + LIFETIME));
        }
    }
}
