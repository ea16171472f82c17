//! A cache that makes room at the cost of the owner that holds the most.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use parking_lot::RwLock;

use crate::owner::Owner;
use crate::shares::{Bounds, Shares};

/// Keys spread evenly, so a shard of this many entries is a fair sample of the whole, and can evict by itself.
const SHARD_ENTRIES: usize = 2048;
const MAX_SHARDS: usize = 64;

/// Its keys are keyed hashes. Of an owner's entries, one that has not been read lately goes first.
pub struct Cache<V> {
    shards: Box<[RwLock<Shard<V>>]>,
    weigh: fn(&V) -> usize,
}

struct Shard<V> {
    entries: IndexMap<Key, Entry<V>, RandomState>,
    rings: HashMap<Owner, Ring>,
    shares: Shares,
}

/// Unlike a `u128`, it needs no padding.
type Key = [u8; 16];

struct Entry<V> {
    value: V,
    owner: Owner,
    /// In its owner's ring.
    place: u32,
    was_read: AtomicBool,
}

/// One owner's keys, and the hand of the CLOCK algorithm.
#[derive(Default)]
struct Ring {
    keys: Vec<Key>,
    hand: usize,
}

impl<V: Clone> Cache<V> {
    pub fn new(entries: usize) -> Self {
        Self::weighted(entries, entries, |_| 1)
    }

    /// Holds values up to a total `weight`. `entries` is about how many that is.
    pub fn weighted(entries: usize, weight: usize, weigh: fn(&V) -> usize) -> Self {
        let count = (entries / SHARD_ENTRIES).clamp(1, MAX_SHARDS);
        let shard = |_| Shard {
            entries: IndexMap::default(),
            rings: HashMap::default(),
            shares: Shares::new(Bounds::of(weight / count)),
        };
        Self { shards: (0..count).map(shard).map(RwLock::new).collect(), weigh }
    }

    pub fn get(&self, key: u128) -> Option<V> {
        let shard = self.shard(key).read();
        let entry = shard.entries.get(&key.to_le_bytes())?;
        if !entry.was_read.load(Relaxed) {
            entry.was_read.store(true, Relaxed);
        }
        Some(entry.value.clone())
    }

    pub fn contains(&self, key: u128) -> bool {
        self.shard(key).read().entries.contains_key(&key.to_le_bytes())
    }

    /// An entry that is replaced keeps its owner, so `owner` is called only for a new one.
    pub fn insert(&self, key: u128, value: V, owner: impl FnOnce() -> Owner) {
        let (shard, key, weight) = (&mut *self.shard(key).write(), key.to_le_bytes(), (self.weigh)(&value));
        if let Some(entry) = shard.entries.get_mut(&key) {
            let before = (self.weigh)(&std::mem::replace(&mut entry.value, value));
            if before != weight {
                shard.shares.remove(entry.owner, before);
                shard.shares.add(entry.owner, weight);
            }
        } else {
            let owner = owner();
            let keys = &mut shard.rings.entry(owner).or_default().keys;
            shard.entries.insert(key, Entry { value, owner, place: keys.len() as u32, was_read: false.into() });
            keys.push(key);
            shard.shares.add(owner, weight);
        }
        let mut newcomer = Some(key);
        while shard.shares.is_overfull()
            && let Some(victim) = shard.victim(&mut newcomer)
        {
            shard.remove(victim, self.weigh);
        }
    }

    /// The entries that `picks`, by owner.
    pub fn select(&self, picks: impl Fn(&V) -> bool) -> Vec<Vec<(u128, V)>> {
        let mut owners = HashMap::<_, Vec<_>>::default();
        for shard in &self.shards {
            for (key, entry) in shard.read().entries.iter().filter(|(_, entry)| picks(&entry.value)) {
                owners.entry(entry.owner).or_default().push((u128::from_le_bytes(*key), entry.value.clone()));
            }
        }
        owners.into_values().collect()
    }

    pub fn remove(&self, key: u128) -> Option<V> {
        self.shard(key).write().remove(key.to_le_bytes(), self.weigh)
    }

    fn shard(&self, key: u128) -> &RwLock<Shard<V>> {
        &self.shards[(key >> 64) as usize % self.shards.len()]
    }
}

impl<V> Shard<V> {
    /// `newcomer` is passed over once, as if it had been read.
    fn victim(&mut self, newcomer: &mut Option<Key>) -> Option<Key> {
        loop {
            let owner = self.shares.heaviest()?;
            let ring = self.rings.get_mut(&owner)?;
            ring.hand = (ring.hand + 1) % ring.keys.len();
            let key = ring.keys[ring.hand];
            let was_read = std::mem::take(self.entries.get_mut(&key)?.was_read.get_mut());
            if !was_read && newcomer.take_if(|newcomer| *newcomer == key).is_none() {
                return Some(key);
            }
            self.shares.touch(owner);
        }
    }

    fn remove(&mut self, key: Key, weigh: fn(&V) -> usize) -> Option<V> {
        let Entry { value, owner, place, .. } = self.entries.swap_remove(&key)?;
        self.shares.remove(owner, weigh(&value));
        let keys = &mut self.rings.get_mut(&owner)?.keys;
        keys.swap_remove(place as usize);
        if let Some(moved) = keys.get(place as usize) {
            self.entries.get_mut(moved)?.place = place;
        }
        if keys.is_empty() {
            self.rings.remove(&owner);
        } else if keys.len() < keys.capacity() / 4 {
            keys.shrink_to(2 * keys.len());
        }
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::common_hash;

    fn key(number: u32) -> u128 {
        common_hash(&[&number.to_le_bytes()])
    }

    fn held(cache: &Cache<u32>, numbers: Range<u32>) -> usize {
        numbers.filter(|number| cache.contains(key(*number))).count()
    }

    #[test]
    fn a_flood_evicts_only_the_flooders_entries() {
        let cache = Cache::new(8192);
        (0..2000).for_each(|number| cache.insert(key(number), number, || Owner::domain("honest.example")));
        for number in 2000..50_000 {
            cache.insert(key(number), number, || Owner::domain(&format!("n{number}.greedy.example")));
        }
        assert_eq!([0..2000, 2000..50_000].map(|numbers| held(&cache, numbers)), [2000, 6192]);
    }

    #[test]
    fn what_is_read_stays_among_its_owners_entries_and_among_equal_owners() {
        for owner in [|_| Owner::domain("one.example"), |number: u32| Owner::domain(&format!("n{number}.example"))] {
            let cache = Cache::new(100);
            for number in 0..1000 {
                cache.insert(key(number), number, || owner(number));
                if number >= 200 {
                    assert!(cache.get(key(200)).is_some() && cache.contains(key(number)), "{number}");
                }
            }
            assert_eq!([0..200, 0..1000].map(|numbers| held(&cache, numbers)), [0, 100]);
        }
    }

    #[test]
    fn weights_are_counted_as_values_come_change_and_go() {
        let (cache, owner) = (Cache::weighted(10, 100, |weight: &u32| *weight as usize), Owner::domain);
        cache.insert(key(0), 30, || owner("light.example"));
        (1..4).for_each(|number| cache.insert(key(number), 20, || owner("heavy.example")));
        cache.insert(key(0), 41, || unreachable!());
        assert_eq!([0..1, 1..4].map(|numbers| held(&cache, numbers)), [1, 2]);
        assert_eq!((0..4).filter_map(|number| cache.remove(key(number))).sum::<u32>(), 81);
        let shard = cache.shards[0].read();
        assert_eq!((shard.shares.len(), shard.rings.len()), (0, 0));
    }
}
