//! A cache's entries on their way to a process that takes over, which would otherwise have to look them all up at once.

use saip_limits::{Cache, Owner};
use serde::{Deserialize, Serialize};

const MAX_ENTRIES: usize = 1 << 18;

/// By owner. It passes between releases, and the keys hold only under the same secret.
#[derive(Serialize, Deserialize)]
pub struct Passed<T>(Vec<Vec<([u64; 2], T)>>);

impl<T> Passed<T> {
    /// Those that `picks` and that `write` has a form for. If they are too many, the owners that have the most are cut short.
    pub fn of<V: Clone>(cache: &Cache<V>, picks: impl Fn(&V) -> bool, write: impl Fn(V) -> Option<T>) -> Self {
        let (mut owners, mut room) = (cache.select(picks), MAX_ENTRIES);
        owners.sort_unstable_by_key(Vec::len);
        let entry = |(key, value): (u128, V)| Some(([(key >> 64) as u64, key as u64], write(value)?));
        let entries = |held: Vec<_>| {
            let entries = Vec::from_iter(held.into_iter().filter_map(entry).take(room));
            room -= entries.len();
            entries
        };
        Self(owners.into_iter().map(entries).collect())
    }

    pub fn put_in<V: Clone>(self, cache: &Cache<V>, read: impl Fn(T) -> V) {
        for (number, entries) in self.0.into_iter().enumerate() {
            let owner = Owner::named(&[b"adopted", &number.to_le_bytes()]);
            for ([high, low], value) in entries {
                cache.insert(u128::from(high) << 64 | u128::from(low), read(value), || owner);
            }
        }
    }
}
