//! The answers to recent auth subrequests.

use bytes::Bytes;
use http::Response;
use saip_limits::{Cache, KeyedHash};

/// A proxy asks again within moments, or after its upstream has failed.
const MAX_ANSWERS: usize = 8192;

/// The latest answers, by the id that the proxy has given their request.
pub struct AuthCache {
    pub hash: KeyedHash,
    pub given: Cache<Answer>,
}

#[derive(Clone)]
pub struct Answer {
    /// On the monotonic clock.
    pub given_at: u64,
    /// Whether it rests on a signature that was checked against an empty body.
    pub needs_empty_body: bool,
    pub response: Response<Bytes>,
}

impl Default for AuthCache {
    fn default() -> Self {
        Self { hash: KeyedHash::random(), given: Cache::new(MAX_ANSWERS) }
    }
}
