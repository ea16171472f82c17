//! Signatures that have verified, for agents that send the same one until it expires.

use quick_cache::sync::Cache;
use saip_limits::KeyedHash;

use super::Signed;

/// About 100 bytes each. One that has been pushed out is verified again.
const CAPACITY: usize = 1 << 15;

pub struct Remembered {
    hash: KeyedHash,
    signatures: Cache<Memo, Signed>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Memo(u128);

impl Default for Remembered {
    fn default() -> Self {
        Self { hash: KeyedHash::random(), signatures: Cache::new(CAPACITY) }
    }
}

impl Remembered {
    /// `message` must name its key.
    pub fn memo(&self, message: &[u8], signature: &[u8]) -> Memo {
        Memo(self.hash.of(&[signature, message]))
    }

    pub fn get(&self, memo: Memo) -> Option<Signed> {
        self.signatures.get(&memo)
    }

    pub fn insert(&self, memo: Memo, signed: Signed) {
        self.signatures.insert(memo, signed);
    }
}
