//! The proven ids, for a process that takes over.

use saip_limits::Cache;
use saip_limits::clock::monotonic;
use saip_proto::registry::Key;
use serde::{Deserialize, Serialize};

use super::cached::{Cached, Entry};
use crate::keys::passed::Passed;

/// It passes between releases. The times hold only in the same boot.
#[derive(Serialize, Deserialize)]
pub struct ProvenIds(Passed<Id>);

#[derive(Serialize, Deserialize)]
struct Id {
    keys: Vec<Key>,
    expires: u64,
}

impl ProvenIds {
    /// An id that has a seed is left out, since a secret is kept only in a form that cannot be written.
    pub(super) fn of(cache: &Cache<Cached>) -> Self {
        let now = monotonic();
        let id = |Cached { answer, expires }| {
            Some(Id { keys: answer.ok().filter(|entry| entry.seed.is_none())?.listed(), expires })
        };
        Self(Passed::of(cache, |cached| now < cached.expires, id))
    }

    pub(super) fn put_in(self, cache: &Cache<Cached>) {
        self.0.put_in(cache, |Id { keys, expires }| Cached { answer: Ok(Entry::of(keys)), expires });
    }
}
