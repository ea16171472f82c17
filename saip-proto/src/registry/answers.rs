//! What a registry says, and signs.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Blob, Envelope, Payload};
use crate::{Algorithm, KeyVersion, PublicKey};

/// The bounds of SAIP 10.2 on how long a lookup is kept, in seconds.
pub const MIN_TTL: u64 = 60;
pub const MAX_TTL: u64 = 3600;

#[derive(Debug, Serialize, Deserialize)]
pub struct Info {
    pub federation: Blob,
    /// The operator's view: each member, and how available it has been.
    pub members: Vec<Value>,
    /// The term that a vote on each key must name, where that is not 0.
    pub terms: Vec<(PublicKey, u64)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Lookup {
    pub id: String,
    /// Empty if the id is unknown or revoked.
    pub keys: Vec<Key>,
    pub is_revoked: bool,
    pub has_seeds: bool,
    pub issued: u64,
    pub ttl: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    pub key: PublicKey,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<KeyVersion>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Feed {
    pub after: u64,
    /// Each with its place, in order.
    pub events: Vec<(u64, Event)>,
    /// The vendors' own signed requests for revocations among those, if the reader has asked for them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub requests: Vec<Envelope>,
    pub issued: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum Event {
    Revoked {
        id: String,
    },
    /// It has a new key or seed.
    Changed {
        id: String,
    },
    Named {
        short: String,
        domain: String,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Seed {
    pub id: String,
    pub start: u64,
    pub alg: Algorithm,
    /// For the request's `reply_key` alone.
    pub sealed: Blob,
}

impl Payload for Info {
    const KIND: &str = "info";
}

impl Payload for Lookup {
    const KIND: &str = "lookup";
}

impl Payload for Feed {
    const KIND: &str = "feed";
}

impl Payload for Seed {
    const KIND: &str = "seed";
}

/// What a vendor's webhook gets.
impl Payload for Value {
    const KIND: &str = "notice";
}
