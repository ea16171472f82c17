//! The keys and ids that seeds and round trips are signed with.

use saip_proto::{AgentId, PrivateKey, PublicKey, SigningKey, Stamp};
use sha2::{Digest, Sha512};

pub const NOW: u64 = 1_744_200_000;

pub fn key() -> PrivateKey {
    PrivateKey::from_seed(&[7; 32])
}

pub fn id() -> AgentId<'static> {
    AgentId::parse("acme.example.crawler.nyc-042").unwrap()
}

pub fn stamp() -> Stamp {
    Stamp::from_random(NOW, &[9; 16])
}

/// Signs with a hash. That shows which bytes were signed, and takes far less time than the curve.
pub struct HashKey;

impl SigningKey for HashKey {
    fn public_key(&self) -> PublicKey {
        PublicKey::from_bytes([3; 32])
    }

    fn sign(&self, message: &[u8]) -> [u8; 64] {
        Sha512::digest(message).into()
    }
}
