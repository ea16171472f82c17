//! A cache for what is wanted soon or not at all. It makes room with the oldest entry of the owner that holds the most.

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::lines::{Lines, Place};
use crate::owner::Owner;

/// Keys spread evenly, so a shard of this many entries is a fair sample of the whole, and can evict by itself.
const SHARD_ENTRIES: usize = 2048;

/// Its keys are keyed hashes. Reading an entry does not keep it longer.
pub struct FifoCache<V>(Box<[Mutex<Shard<V>>]>);

struct Shard<V> {
    entries: HashMap<u128, (V, Place)>,
    keys: Lines<u128>,
}

impl<V: Clone> FifoCache<V> {
    pub fn new(entries: usize) -> Self {
        let count = (entries / SHARD_ENTRIES).max(1);
        Self(
            (0..count)
                .map(|_| Shard { entries: HashMap::default(), keys: Lines::new(entries / count) }.into())
                .collect(),
        )
    }

    pub fn get(&self, key: u128) -> Option<V> {
        self.shard(key).lock().entries.get(&key).map(|(value, _)| value.clone())
    }

    pub fn insert(&self, key: u128, value: V, owner: Owner) {
        let Shard { entries, keys } = &mut *self.shard(key).lock();
        if let Some((_, replaced)) = entries.remove(&key) {
            keys.remove(replaced);
        }
        let (place, evicted) = keys.push(owner, key);
        entries.insert(key, (value, place));
        if let Some(evicted) = evicted {
            entries.remove(&evicted);
        }
    }

    pub fn retain(&self, keeps: impl Fn(&V) -> bool) {
        for shard in &self.0 {
            let Shard { entries, keys } = &mut *shard.lock();
            entries.extract_if(|_, (value, _)| !keeps(value)).for_each(|(_, (_, place))| _ = keys.remove(place));
        }
    }

    /// In no order.
    pub fn entries(&self) -> Vec<(u128, V)> {
        let mut all = Vec::new();
        for shard in &self.0 {
            all.extend(shard.lock().entries.iter().map(|(key, (value, _))| (*key, value.clone())));
        }
        all
    }

    fn shard(&self, key: u128) -> &Mutex<Shard<V>> {
        &self.0[(key >> 64) as usize % self.0.len()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn held(cache: &FifoCache<u128>) -> Vec<u128> {
        let mut values = Vec::from_iter(cache.entries().into_iter().map(|(_, value)| value));
        values.sort_unstable();
        values
    }

    #[test]
    fn the_heaviest_owners_oldest_entry_goes_even_if_it_has_been_read() {
        let cache = FifoCache::new(4);
        cache.insert(0, 0, Owner::domain("light.example"));
        for key in 1..10 {
            cache.insert(key, key, Owner::domain("heavy.example"));
            cache.get(1);
        }
        assert_eq!(held(&cache), [0, 7, 8, 9]);
    }

    #[test]
    fn an_entry_that_is_replaced_or_not_retained_leaves_its_room() {
        let (cache, owner) = (FifoCache::new(3), Owner::domain("one.example"));
        [1, 2, 3, 3, 1].into_iter().for_each(|key| cache.insert(key, key, owner));
        assert_eq!(held(&cache), [1, 2, 3]);
        cache.retain(|value| *value != 3);
        cache.insert(4, 4, owner);
        assert_eq!(held(&cache), [1, 2, 4]);
        cache.insert(5, 5, owner);
        assert_eq!(held(&cache), [1, 4, 5]);
    }
}
