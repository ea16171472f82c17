//! A key that a signature is checked against.

use std::ops::Deref;
use std::sync::Arc;

use saip_proto::{KeyVersion, PublicKey, Record};

/// The most keys that one signature is checked against.
pub const MAX_KEYS: usize = 8;

/// A key that may sign for a subject.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub key: PublicKey,
    /// The last Unix second at which it may.
    pub expires: Option<u64>,
    /// What else its record says, if anything.
    pub terms: Option<Arc<Record>>,
}

/// A list that is cheap to clone. An empty `Arc` would not do: all of those share one counter, between all threads.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Candidates(Option<Arc<[Candidate]>>);

impl Candidate {
    pub fn version(&self) -> Option<&KeyVersion> {
        self.terms.as_ref()?.version.as_ref()
    }
}

impl From<Vec<Candidate>> for Candidates {
    fn from(keys: Vec<Candidate>) -> Self {
        Self((!keys.is_empty()).then(|| keys.into()))
    }
}

impl Deref for Candidates {
    type Target = [Candidate];

    fn deref(&self) -> &[Candidate] {
        self.0.as_deref().unwrap_or_default()
    }
}
