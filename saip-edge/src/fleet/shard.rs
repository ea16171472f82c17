//! The parts of the store that can lose their data apart from each other.

use std::sync::LazyLock;

use foldhash::HashMap;
use redis::cluster_routing::Slot;

const SLOTS: u16 = 16_384;

/// For each slot of a cluster, the lowest number that leads there as a hash tag.
static TAGS: LazyLock<HashMap<Slot, u32>> = LazyLock::new(|| {
    let mut tags = HashMap::default();
    for number in 0.. {
        tags.entry(Slot::for_key(number.to_string())).or_insert(number);
        if tags.len() == usize::from(SLOTS) {
            break;
        }
    }
    tags
});

/// A script reaches only one slot of a cluster, and slots move between its servers, so each slot counts as a shard.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Shard {
    Whole,
    Slot(Slot),
}

impl Shard {
    pub fn of(key: &[u8], is_cluster: bool) -> Self {
        if is_cluster { Self::Slot(Slot::for_key(key)) } else { Self::Whole }
    }

    /// In such an order that any run of them is spread over all of a cluster's servers.
    pub fn all(is_cluster: bool) -> Vec<Self> {
        let slots = (0..SLOTS).filter_map(|place| Slot::new(place.reverse_bits() >> 2));
        if is_cluster { slots.map(Self::Slot).collect() } else { vec![Self::Whole] }
    }

    pub fn guard_key(self, prefix: &str) -> Vec<u8> {
        match self {
            Self::Whole => format!("{prefix}:guard").into(),
            Self::Slot(slot) => format!("{prefix}:guard:{{{}}}", TAGS[&slot]).into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_slot_has_a_guard_of_its_own_that_lies_in_it() {
        let all = foldhash::HashSet::from_iter(Shard::all(true));
        assert_eq!(all.len(), 16_384);
        assert!(all.into_iter().all(|shard| Shard::of(&shard.guard_key("saip"), true) == shard));
    }
}
