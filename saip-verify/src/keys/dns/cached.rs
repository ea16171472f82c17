//! An answer in the cache, with its times on the monotonic clock.

use hickory_resolver::proto::rr::RData;
use saip_limits::clock::SECOND;
use saip_net::dns::DnsError;

use super::answer::Answer;

/// The longest that an answer is kept, in seconds, with keys and without.
const MAX_TTL: u32 = 3600;
const MAX_NEGATIVE_TTL: u32 = 300;

#[derive(Clone)]
pub struct Cached {
    pub result: Result<Answer, DnsError>,
    pub refresh_at: u64,
    pub expires_at: u64,
    pub weight: u32,
}

impl Cached {
    pub fn answer(records: &[RData], ttl: u32, asked_at: u64) -> Self {
        let (answer, weight) = Answer::of(records);
        let lifetime = u64::from(ttl.min(if answer.keys.is_empty() { MAX_NEGATIVE_TTL } else { MAX_TTL })) * SECOND;
        Self { result: Ok(answer), refresh_at: asked_at + lifetime / 4 * 3, expires_at: asked_at + lifetime, weight }
    }
}
