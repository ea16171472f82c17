//! Passes the proven names to a process that takes over, which would otherwise have to look them all up at once.

use saip_limits::clock::monotonic;
use saip_limits::{Cache, Owner};
use serde::{Deserialize, Serialize};

use super::answer::{Answer, Records};
use super::cached::Cached;

const MAX_NAMES: usize = 1 << 18;

/// It passes between releases. The keys hold only under the same secret, and the times only in the same boot.
#[derive(Serialize, Deserialize)]
pub struct ProvenNames {
    pub(super) generation: u64,
    by_owner: Vec<Vec<Name>>,
}

#[derive(Serialize, Deserialize)]
struct Name {
    key: [u64; 2],
    records: Records,
    refresh_at: u64,
    expires_at: u64,
}

impl ProvenNames {
    /// If they are too many, the owners that have the most are cut short.
    pub(super) fn of(cache: &Cache<Cached>, generation: u64) -> Self {
        let (now, mut room) = (monotonic(), MAX_NAMES);
        let mut owners = cache.select(|cached| now < cached.expires_at);
        owners.sort_unstable_by_key(Vec::len);
        let name = |(key, Cached { result, refresh_at, expires_at, .. }): (u128, Cached)| {
            Some(Name {
                key: [(key >> 64) as u64, key as u64],
                records: result.ok()?.records()?,
                refresh_at,
                expires_at,
            })
        };
        let names = |entries: Vec<_>| {
            let names = Vec::from_iter(entries.into_iter().filter_map(name).take(room));
            room -= names.len();
            names
        };
        Self { generation, by_owner: owners.into_iter().map(names).collect() }
    }

    pub(super) fn put_in(self, cache: &Cache<Cached>) {
        for (number, names) in self.by_owner.into_iter().enumerate() {
            let owner = Owner::named(&[b"adopted", &number.to_le_bytes()]);
            for Name { key: [high, low], records, refresh_at, expires_at } in names {
                let (answer, weight) = Answer::from_records(records);
                let cached = Cached { result: Ok(answer), refresh_at, expires_at, weight };
                cache.insert(u128::from(high) << 64 | u128::from(low), cached, || owner);
            }
        }
    }
}
