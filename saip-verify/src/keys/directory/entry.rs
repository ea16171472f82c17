//! What is known of one directory, and when it is fetched again. Nothing here does I/O.

use std::any::Any;
use std::sync::Arc;

use saip_limits::clock::SECOND;
use saip_net::fetch::{Conditions, Failure, Unavailable};

/// How long keys are used past their lifetime while they are fetched again.
const STALE: u64 = 300 * SECOND;
/// The same while their directory fails.
const GRACE: u64 = 3600 * SECOND;
/// The least time between fetches for a key that the directory lacked. After each failure it doubles.
const PAUSE: u64 = 5 * SECOND;
const LONGEST_PAUSE: u64 = 60 * SECOND;

/// A directory as it was fetched.
#[derive(Clone)]
pub struct Listing {
    /// A `Vec` of its kind of key.
    pub keys: Arc<dyn Any + Send + Sync>,
    /// In seconds.
    pub lifetime: u64,
    pub conditions: Arc<Conditions>,
}

/// The times are on the monotonic clock.
#[derive(Clone)]
pub struct Entry {
    pub listing: Result<Listing, Failure>,
    /// In a row.
    failures: u32,
    /// Before this, a key that it lacks causes no fetch.
    pub retry_at: u64,
    /// After this it is fetched in the background.
    pub refresh_at: u64,
    /// After this a request waits for a fetch.
    pub expires_at: u64,
    /// After this the keys are not used even if that fails.
    ends_at: u64,
}

impl Entry {
    pub fn after(fetched: Result<Listing, Unavailable>, before: Option<Self>, now: u64) -> Self {
        let Unavailable { failure, retry_after } = match fetched {
            Ok(listing) => return Self::fresh(listing, now),
            Err(unavailable) => unavailable,
        };
        let earlier = before.as_ref().map_or(0, |before| before.failures);
        let pause = jittered((PAUSE << earlier.min(8)).min(LONGEST_PAUSE));
        let (failures, retry_at) = (earlier.saturating_add(1), now + pause.max(retry_after * SECOND));
        match before.filter(|before| before.listing.is_ok() && now < before.ends_at) {
            // No request waits for a directory that is failing.
            Some(before) => Self { failures, retry_at, refresh_at: retry_at, expires_at: before.ends_at, ..before },
            None => Self {
                listing: Err(failure),
                failures,
                retry_at,
                refresh_at: u64::MAX,
                expires_at: retry_at,
                ends_at: now,
            },
        }
    }

    pub fn keys<K: 'static>(&self) -> &[K] {
        self.listing.as_ref().ok().and_then(|listing| listing.keys.downcast_ref::<Vec<K>>()).map_or(&[], Vec::as_slice)
    }

    fn fresh(listing: Listing, now: u64) -> Self {
        let lifetime = listing.lifetime * SECOND;
        Self {
            listing: Ok(listing),
            failures: 0,
            retry_at: now + PAUSE,
            refresh_at: now + jittered(lifetime / 4 * 3),
            expires_at: now + lifetime + STALE,
            ends_at: now + lifetime + GRACE,
        }
    }
}

/// Up to a quarter longer, so that many edges do not come at once.
fn jittered(time: u64) -> u64 {
    time + fastrand::u64(..=time / 4)
}

#[cfg(test)]
mod tests {
    use saip_net::fetch::temporary;

    use super::*;

    fn fetched() -> Entry {
        Entry::after(Ok(Listing { keys: Arc::new(()), lifetime: 60, conditions: Arc::default() }), None, 0)
    }

    fn failed(before: Entry, seconds: u64, retry_after: u64) -> Entry {
        Entry::after(Err(Unavailable { failure: temporary("down"), retry_after }), Some(before), seconds * SECOND)
    }

    #[test]
    fn keys_outlive_their_lifetime_by_five_minutes_and_a_failing_directory_by_an_hour() {
        assert_eq!(fetched().expires_at, 360 * SECOND);
        let kept = failed(failed(fetched(), 61, 0), 3659, 0);
        assert_eq!((kept.listing.is_ok(), kept.expires_at), (true, 3660 * SECOND));
        assert!(failed(kept, 3660, 0).listing.is_err());
    }

    #[test]
    fn the_pause_after_a_failure_doubles_and_is_no_shorter_than_retry_after() {
        let mut entry = fetched();
        for least in [5, 10, 20, 40, 60, 60] {
            entry = failed(entry, 0, 0);
            assert!((least * SECOND..=least * SECOND / 4 * 5).contains(&entry.retry_at), "{least}");
        }
        let entry = failed(entry, 0, 200);
        assert_eq!([entry.retry_at, entry.refresh_at], [200 * SECOND; 2]);
    }
}
