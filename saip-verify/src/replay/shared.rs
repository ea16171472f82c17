//! Replay protection across several servers.

use futures_util::future::LocalBoxFuture;
use saip_limits::common_hash;

use super::cache::Stamp;
use super::sequence::{SequenceError, SequenceState, Step};
use crate::failure::Failure;

/// How far the clocks of two servers may differ, in seconds.
const CLOCK_SKEW: u64 = 60;

/// The failure refuses the request. `None` has this server go by its own state.
pub type StoreAnswer<'a, T> = LocalBoxFuture<'a, Result<Option<T>, Failure>>;

/// One thread's way to the store that servers share. It is asked after the server's own state has agreed.
pub trait SharedStore {
    /// Records a nonce as one step, and says whether it is new.
    fn use_nonce(&self, nonce: SharedNonce) -> StoreAnswer<'_, bool>;

    /// The Unix time up to which the store may have lost nonces.
    fn lost_up_to(&self) -> u64 {
        0
    }

    fn sequence<'a>(&'a self, _name: &'a str) -> StoreAnswer<'a, SequenceState> {
        Box::pin(async { Ok(None) })
    }

    /// Takes a step atomically. `own` is this server's copy of the state.
    fn advance<'a>(&'a self, _name: &'a str, _own: Option<SequenceState>, _step: Step) -> StoreAnswer<'a, Advanced> {
        Box::pin(async { Ok(None) })
    }
}

/// Whether a step was allowed, and the state after it.
pub type Advanced = (Result<(), SequenceError>, SequenceState);

#[derive(Clone, Copy)]
pub struct SharedNonce {
    /// The same on every server.
    pub hash: u128,
    /// For how long it has to be kept.
    pub seconds: u64,
}

impl SharedNonce {
    /// `key` is empty unless no key of the id has signed.
    pub fn new(stamp: Stamp<'_>, key: &[u8], window: u64, now: u64) -> Self {
        Self {
            hash: common_hash(&[stamp.id.as_bytes(), stamp.nonce.as_bytes(), key]),
            seconds: (stamp.ts + window).saturating_sub(now) + CLOCK_SKEW,
        }
    }
}
