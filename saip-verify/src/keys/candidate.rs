//! A key that a signature is checked against.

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

impl Candidate {
    pub fn version(&self) -> Option<&KeyVersion> {
        self.terms.as_ref()?.version.as_ref()
    }
}
