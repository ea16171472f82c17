//! Signatures that have verified, for agents that send the same one until it expires.

use saip_limits::{Cache, KeyedHash, Owner};

use super::Signed;

/// About 100 bytes each. One that has been pushed out is verified again.
const CAPACITY: usize = 1 << 15;

pub struct SignatureCache {
    hash: KeyedHash,
    signatures: Cache<Signed>,
}

#[derive(Clone, Copy)]
pub struct CacheKey(u128);

impl Default for SignatureCache {
    fn default() -> Self {
        Self { hash: KeyedHash::random(), signatures: Cache::new(CAPACITY) }
    }
}

impl SignatureCache {
    pub fn key(&self, thumbprint: &str, message: &[u8], signature: &[u8]) -> CacheKey {
        CacheKey(self.hash.of(&[thumbprint.as_bytes(), signature, message]))
    }

    pub fn get(&self, key: CacheKey) -> Option<Signed> {
        self.signatures.get(key.0)
    }

    pub fn insert(&self, key: CacheKey, vendor: &str, signed: Signed) {
        self.signatures.insert(key.0, signed, || Owner::domain(vendor));
    }
}
