//! What is kept of a registry's answer about one id.

use std::sync::Arc;

use saip_proto::Record;
use saip_proto::registry::Key;

use crate::keys::{Candidate, Candidates, MAX_KEYS, NoKey, SharedSecret};

#[derive(Clone)]
pub struct Cached {
    pub answer: Result<Entry, NoKey>,
    pub expires: u64,
}

#[derive(Clone)]
pub struct Entry {
    pub keys: Candidates,
    pub seed: Option<Arc<SharedSecret>>,
}

impl Entry {
    pub fn of(keys: Vec<Key>) -> Self {
        let keys = keys.into_iter().take(MAX_KEYS).map(|listed| {
            let terms = listed.version.map(|version| {
                let mut terms = Record::default();
                terms.version = Some(version);
                Arc::new(terms)
            });
            Candidate { key: listed.key, expires: listed.expires, terms }
        });
        Self { keys: Vec::from_iter(keys).into(), seed: None }
    }

    /// Its keys as the registry has listed them.
    pub fn listed(&self) -> Vec<Key> {
        let listed = |it: &Candidate| Key { key: it.key, version: it.version().cloned(), expires: it.expires };
        self.keys.iter().map(listed).collect()
    }
}
