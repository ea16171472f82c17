//! The heaviest keys of an endless stream.

use std::borrow::Borrow;
use std::cmp::Reverse;
use std::hash::Hash;

use foldhash::HashMap;

/// How much a value deserves to be kept, such as its number of requests.
pub trait Weight {
    fn weight(&self) -> u64;
}

impl Weight for u64 {
    fn weight(&self) -> u64 {
        *self
    }
}

/// The heaviest keys of an endless stream, in fixed memory and at O(1) amortised cost.
///
/// A full table drops half of its keys. It keeps the heaviest quarter, and another quarter by the rule of the
/// Space-Saving algorithm, so that a steady latecomer is not shut out by keys that were heavy long ago. A key that has
/// more than about `4 / capacity` of all the weight is always present. One that is dropped and returns starts again
/// from nothing, so no value is ever too high.
///
/// Each bucket takes `size_of::<(K, V)>() + 9` bytes, and the number of buckets is the power of two at or above
/// `capacity * 8 / 7`. They are allocated as keys arrive. Dropping keys briefly takes as much again.
#[derive(Clone, Debug)]
pub struct Busiest<K, V> {
    entries: HashMap<K, Entry<V>>,
    capacity: usize,
    /// The most weight that a key which is absent can have had.
    most_dropped: u64,
}

#[derive(Clone, Debug)]
struct Entry<V> {
    value: V,
    /// The most weight that the key can have had before this entry was made.
    most_missed: u64,
}

impl<K, V> Busiest<K, V> {
    /// A capacity below 4 is taken as 4.
    pub fn new(capacity: usize) -> Self {
        Self { entries: HashMap::default(), capacity: capacity.max(4), most_dropped: 0 }
    }

    /// In no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.entries.iter().map(|(key, entry)| (key, &entry.value))
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }
}

impl<K: Hash + Eq, V: Weight + Default> Busiest<K, V> {
    /// Changes the key's value, which starts as the default. A key that is present costs one lookup and no allocation.
    pub fn update<Q>(&mut self, key: &Q, change: impl FnOnce(&mut V))
    where
        Q: Hash + Eq + ToOwned + ?Sized,
        K: Borrow<Q> + From<Q::Owned>,
    {
        if let Some(entry) = self.entries.get_mut(key) {
            return change(&mut entry.value);
        }
        if self.entries.len() >= self.capacity {
            self.drop_half();
        }
        let mut value = V::default();
        change(&mut value);
        self.entries.insert(key.to_owned().into(), Entry { value, most_missed: self.most_dropped });
    }

    #[cold]
    fn drop_half(&mut self) {
        let most_possible = |entry: &Entry<V>| entry.value.weight().saturating_add(entry.most_missed);
        let quarter = self.capacity / 4;
        // Removing keys in place leaves tombstones, which make the table grow. Draining it leaves none.
        let mut entries: Vec<_> = self.entries.drain().collect();
        entries.select_nth_unstable_by_key(quarter, |(_, entry)| Reverse(entry.value.weight()));
        let (_, (_, first_dropped), _) =
            entries[quarter..].select_nth_unstable_by_key(quarter, |(_, entry)| Reverse(most_possible(entry)));
        self.most_dropped = self.most_dropped.max(most_possible(first_dropped));
        entries.truncate(2 * quarter);
        self.entries.extend(entries);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn weight_of(busiest: &Busiest<u32, u64>, wanted: u32) -> Option<u64> {
        busiest.iter().find(|(key, _)| **key == wanted).map(|(_, weight)| *weight)
    }

    #[test]
    fn an_early_burst_outlasts_any_number_of_light_keys() {
        let mut busiest = Busiest::new(16);
        busiest.update(&0, |weight| *weight += 10);
        (1..10_000).for_each(|key| busiest.update(&key, |weight| *weight += 1));
        assert_eq!(weight_of(&busiest, 0), Some(10));
    }

    #[test]
    fn a_steady_latecomer_gets_in_among_keys_that_were_heavy() {
        let mut busiest = Busiest::new(16);
        (1..=16).for_each(|key| busiest.update(&key, |weight| *weight += 100));
        for key in 100..2_100 {
            busiest.update(&0, |weight| *weight += 1);
            busiest.update(&key, |weight| *weight += 1);
        }
        assert!(weight_of(&busiest, 0) > Some(1_800));
    }

    proptest! {
        #[test]
        fn it_agrees_with_an_exact_count_within_its_error(
            stream in prop::collection::vec((prop_oneof![0..3u32, 0..500u32], 1..20u64), 0..1_000),
        ) {
            let mut busiest = Busiest::new(32);
            let mut exact = [0; 500];
            for &(key, added) in &stream {
                busiest.update(&key, |weight| *weight += added);
                exact[key as usize] += added;
                prop_assert!(busiest.len() <= 32);
            }
            let error = exact.iter().sum::<u64>() * 4 / 32;
            for (key, exact) in (0..).zip(exact) {
                let counted = weight_of(&busiest, key).unwrap_or(0);
                prop_assert!(counted <= exact && exact - counted <= error);
            }
        }
    }
}
