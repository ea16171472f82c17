//! The two maps that hold the kernel's blocks.
//!
//! A hash is quick, but takes memory for all the entries that it has room for, and the daemon cannot make a larger
//! one once it has given up its capabilities. So BLOCK is sized for the rules at start-up, and a trie takes the rest.

use aya::maps::lpm_trie::LpmTrie;
use aya::maps::{HashMap, MapData, MapError};
use foldhash::HashSet;
use saip_common::maps::{BlockEntry, TrieData};
use saip_common::subject::SubjectKey;

use super::layout::whole;

const LEAST_HASHED: usize = 1 << 12;

pub struct BlockMap {
    hash: HashMap<MapData, SubjectKey, BlockEntry>,
    room_in_hash: u32,
    trie: LpmTrie<MapData, TrieData, BlockEntry>,
    in_trie: HashSet<SubjectKey>,
}

/// How many entries the hash gets, if the daemon starts with so many rules on subjects.
pub fn hash_size(rules: usize, max_subjects: u32) -> u32 {
    (rules + rules / 4).next_power_of_two().max(LEAST_HASHED).min(max_subjects as usize) as u32
}

impl BlockMap {
    pub fn new(
        hash: HashMap<MapData, SubjectKey, BlockEntry>,
        hash_size: u32,
        trie: LpmTrie<MapData, TrieData, BlockEntry>,
    ) -> Self {
        Self { hash, room_in_hash: hash_size, trie, in_trie: HashSet::default() }
    }

    pub fn add(&mut self, key: SubjectKey, entry: BlockEntry) -> Result<(), MapError> {
        match self.room_in_hash.checked_sub(1) {
            Some(left) => self.room_in_hash = left,
            None => drop(self.in_trie.insert(key)),
        }
        self.replace(key, entry)
    }

    pub fn replace(&mut self, key: SubjectKey, entry: BlockEntry) -> Result<(), MapError> {
        if self.in_trie.contains(&key) {
            self.trie.insert(&whole(key.words()), entry, 0)
        } else {
            self.hash.insert(key, entry, 0)
        }
    }

    pub fn remove(&mut self, key: SubjectKey) -> Result<(), MapError> {
        if self.in_trie.remove(&key) {
            return self.trie.remove(&whole(key.words()));
        }
        self.room_in_hash += 1;
        self.hash.remove(&key)
    }
}
