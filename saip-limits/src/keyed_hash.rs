//! Fixed-size keys for tables that anyone can fill. Nobody can aim at a slot without the secret.

use std::hash::Hasher;

use sha2::{Digest, Sha256};
use siphasher::sip128::{Hasher128, SipHasher13};

/// SipHash-1-3 with 128 bits of output. Nonce journals hold its results, so they must not change.
#[derive(Clone, Copy)]
pub struct KeyedHash(SipHasher13);

impl KeyedHash {
    pub fn new(secret: &[u8; 16]) -> Self {
        Self(SipHasher13::new_with_key(secret))
    }

    pub fn random() -> Self {
        Self::new(&random_bytes())
    }

    pub fn of(&self, parts: &[&[u8]]) -> u128 {
        // The hasher is slow with small pieces, so they are joined first.
        let (mut hasher, mut joined, mut len) = (self.0, [0; 128], 0);
        for part in parts {
            let prefix = (part.len() as u16).to_le_bytes();
            if let Some(room) = joined.get_mut(len..len + 2 + part.len()) {
                room[..2].copy_from_slice(&prefix);
                room[2..].copy_from_slice(part);
                len += room.len();
            } else {
                [&joined[..len], &prefix, part].into_iter().for_each(|bytes| hasher.write(bytes));
                len = 0;
            }
        }
        hasher.write(&joined[..len]);
        hasher.finish128().as_u128()
    }
}

/// The same on every node of a fleet. It needs no secret, since nobody can find a collision.
pub fn common_hash(parts: &[&[u8]]) -> u128 {
    let mut hasher = Sha256::new();
    for part in parts {
        hasher.update((part.len() as u32).to_le_bytes());
        hasher.update(part);
    }
    let hash = hasher.finalize();
    u128::from_le_bytes(std::array::from_fn(|place| hash[place]))
}

pub fn random_bytes<const LEN: usize>() -> [u8; LEN] {
    let mut bytes = [0; LEN];
    getrandom::fill(&mut bytes).expect("Linux has had getrandom since 3.17");
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_is_that_of_each_part_after_its_length() {
        for (first, second) in (0..140).flat_map(|first| [0, 5, 200].map(|second| (first, second))) {
            let parts = [&[1; 140][..first], &[2; 200][..second], b"end"];
            let joined = parts.map(|part| [&(part.len() as u16).to_le_bytes()[..], part].concat()).concat();
            assert_eq!(
                KeyedHash::new(&[7; 16]).of(&parts),
                SipHasher13::new_with_key(&[7; 16]).hash(&joined).as_u128()
            );
        }
    }
}
