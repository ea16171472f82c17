//! The answers to recent auth subrequests. A take-over passes them on, since a proxy may ask again across one.

use std::net::IpAddr;
use std::sync::OnceLock;

use http::HeaderMap;
use saip_limits::clock::{SECOND, monotonic};
use saip_limits::{Cache, KeyedHash, Owner};

use crate::successor::{AuthAnswer, Query, Successor};

/// A proxy asks again within moments, or after its upstream has failed.
const MAX_ANSWERS: usize = 8192;
const LIFETIME: u64 = 60 * SECOND;

/// The latest answers, by the id that the proxy has given their request.
pub struct AuthCache {
    pub hash: KeyedHash,
    given: Cache<Answer>,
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
        Self { hash, given: Cache::new(MAX_ANSWERS), successor: OnceLock::new() }
    }

    pub async fn get(&self, key: u128, now: u64) -> Option<Answer> {
        if let Some(answer) = self.given.get(key).filter(|answer| answer.holds_at(now)) {
            return Some(answer);
        }
        // A failure has been logged.
        let passed: Option<AuthAnswer> = self.successor.get()?.ask(Query::AuthAnswer(key.to_le_bytes())).await.ok()?;
        passed.map(Answer::from_passed)
    }

    /// A successor has it too when this returns.
    pub async fn insert(&self, key: u128, answer: Answer) {
        let client = answer.client;
        self.given.insert(key, answer, || Owner::address(client));
        // `hand_over` works in the other order, so one of the two passes it on.
        if let Some(successor) = self.successor.get()
            && let Some(answer) = self.given.get(key)
        {
            // A failure has been logged.
            let _ = successor.ask::<()>(Query::KeepAuthAnswer(answer.to_passed(key))).await;
        }
    }

    /// Gives the answers so far.
    pub fn hand_over(&self, successor: Successor) -> Vec<AuthAnswer> {
        self.successor.get_or_init(|| successor);
        let now = monotonic();
        let answers = self.given.select(|answer| answer.holds_at(now)).into_iter().flatten();
        answers.map(|(key, answer)| answer.to_passed(key)).collect()
    }

    pub async fn adopt(&self, passed: AuthAnswer) {
        self.insert(u128::from_le_bytes(passed.key), Answer::from_passed(passed)).await;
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
