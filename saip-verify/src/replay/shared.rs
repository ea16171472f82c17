//! Replay protection across several servers.

use std::net::IpAddr;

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
    /// Records a nonce as one step, and says whether it is new. It fails if the store may have lost it.
    fn use_nonce<'a>(&'a self, nonce: SharedNonce<'a>) -> StoreAnswer<'a, bool>;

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
pub struct SharedNonce<'a> {
    /// The same on every server.
    pub hash: u128,
    /// For how long it has to be kept.
    pub seconds: u64,
    /// The signature's date, and how far that may be from the time at which it is served.
    pub ts: u64,
    pub window: u64,
    pub holder: Holder<'a>,
    id: &'a str,
    key: &'a [u8],
}

/// Whose share of the store a nonce takes.
#[derive(Clone, Copy)]
pub enum Holder<'a> {
    Vendor(&'a str),
    /// For a claim that no key of its id has signed.
    Sender(IpAddr),
}

impl<'a> SharedNonce<'a> {
    /// `key` is empty unless no key of the id has signed.
    pub(crate) fn new(stamp: Stamp<'a>, key: &'a [u8], holder: Holder<'a>, window: u64, now: u64) -> Self {
        let Stamp { id, nonce, ts } = stamp;
        let hash = common_hash(&[id.as_bytes(), nonce.as_bytes(), key]);
        Self { hash, seconds: (ts + window).saturating_sub(now) + CLOCK_SKEW, ts, window, holder, id, key }
    }

    /// The same for all of one signer's nonces, on every server.
    pub fn signer(&self) -> u128 {
        common_hash(&[self.id.as_bytes(), self.key])
    }
}
