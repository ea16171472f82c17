//! The proven names, for a process that takes over.

use saip_limits::Cache;
use saip_limits::clock::monotonic;
use serde::{Deserialize, Serialize};

use super::answer::{Answer, Records};
use super::cached::Cached;
use crate::keys::passed::Passed;

/// It passes between releases. The times hold only in the same boot.
#[derive(Serialize, Deserialize)]
pub struct ProvenNames {
    pub(super) generation: u64,
    by_owner: Passed<Name>,
}

#[derive(Serialize, Deserialize)]
struct Name {
    records: Records,
    refresh_at: u64,
    expires_at: u64,
}

impl ProvenNames {
    pub(super) fn of(cache: &Cache<Cached>, generation: u64) -> Self {
        let now = monotonic();
        let name = |Cached { result, refresh_at, expires_at, .. }| {
            Some(Name { records: result.ok()?.records()?, refresh_at, expires_at })
        };
        Self { generation, by_owner: Passed::of(cache, |cached| now < cached.expires_at, name) }
    }

    pub(super) fn put_in(self, cache: &Cache<Cached>) {
        self.by_owner.put_in(cache, |Name { records, refresh_at, expires_at }| {
            let (answer, weight) = Answer::from_records(records);
            Cached { result: Ok(answer), refresh_at, expires_at, weight }
        });
    }
}
