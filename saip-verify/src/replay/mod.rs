//! Serves each signature at most once: across threads, restarts, `kill -9` and servers.

mod cache;
mod journal;
mod narrowing;
mod nonce;
mod recorder;
mod sequence;
mod shard;
mod shared;
mod slots;
mod successor;
#[cfg(test)]
mod tests;

pub use cache::{Nonces, ReplayError, Stamp};
pub use journal::takes_no_writes;
pub use recorder::NonceRecorder;
pub use sequence::{SequenceError, SequenceState, Step};
pub use shared::{Advanced, Holder, SharedNonce, SharedStore, StoreAnswer};
pub use successor::{LateNonce, NonceVerdict, Successor};
