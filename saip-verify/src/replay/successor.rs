//! Replay protection for a process that has handed its state to another, and has some last requests to answer.

use std::net::IpAddr;

use anyhow::Result;
use futures_util::future::LocalBoxFuture;
use saip_proto::PublicKey;
use serde::{Deserialize, Serialize};

use super::sequence::SequenceState;

/// The process that keeps the state now.
pub trait Successor: Send + Sync {
    fn use_nonce(&self, nonce: LateNonce) -> LocalBoxFuture<'_, Result<NonceVerdict>>;

    fn sequence(&self, name: &str) -> LocalBoxFuture<'_, Result<Option<SequenceState>>>;

    /// Trusts a key on its first use, unless another came first. Gives the one that is trusted.
    fn trust(&self, name: &str, key: PublicKey, sender: IpAddr) -> LocalBoxFuture<'_, Result<Option<PublicKey>>>;
}

/// A nonce as the journal has it, whose secret both processes share. It passes between releases.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LateNonce {
    pub(super) fingerprint: u64,
    pub(super) ts: u64,
    /// The account that is charged, and the one other that the same id can have.
    pub(super) owners: [u32; 2],
    /// The fingerprint that the same signature has if its key has been published or withdrawn.
    pub(super) twin: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NonceVerdict {
    Fresh,
    Reused,
    /// Nonces up to this timestamp are no longer held.
    Forgotten(u64),
}
