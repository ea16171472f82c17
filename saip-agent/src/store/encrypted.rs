//! A key under a passphrase.

use argon2::{Algorithm, Argon2, Params, Version};
use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use saip_proto::registry::Blob;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::failure;
use crate::{Error, stamp};

/// The second choice of RFC 9106.
const MEMORY_KIB: u32 = 64 << 10;
const PASSES: u32 = 3;
const LANES: u32 = 4;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Encrypted {
    memory_kib: u32,
    passes: u32,
    salt: Blob,
    ciphertext: Blob,
}

impl Encrypted {
    pub fn new(key: &[u8], passphrase: &str) -> Result<Self, Error> {
        if passphrase.is_empty() {
            return Err(failure("the passphrase is empty"));
        }
        let mut new = Self {
            memory_kib: MEMORY_KIB,
            passes: PASSES,
            salt: Blob(stamp::random::<16>()?.to_vec()),
            ciphertext: Blob::default(),
        };
        let mut text = Zeroizing::new(key.to_vec());
        let tag = new
            .cipher(passphrase)?
            .seal_in_place_separate_tag(only_nonce(), Aad::empty(), &mut text)
            .map_err(failure)?;
        new.ciphertext.0 = [&text, tag.as_ref()].concat();
        Ok(new)
    }

    pub fn open(&self, passphrase: &str) -> Result<Zeroizing<Vec<u8>>, Error> {
        let mut text = Zeroizing::new(self.ciphertext.0.clone());
        let key = self.cipher(passphrase)?.open_in_place(only_nonce(), Aad::empty(), &mut text);
        key.map(|key| key.to_vec().into()).map_err(|_| failure("the passphrase is wrong, or the file is damaged"))
    }

    fn cipher(&self, passphrase: &str) -> Result<LessSafeKey, Error> {
        let (costs, mut key) = (Params::new(self.memory_kib, self.passes, LANES, None), Zeroizing::new([0; 32]));
        let costs = costs
            .ok()
            .filter(|_| self.memory_kib <= 2 << 20 && self.passes <= 64)
            .ok_or_else(|| failure("the file's costs are out of range"))?;
        let argon = Argon2::new(Algorithm::Argon2id, Version::V0x13, costs);
        argon
            .hash_password_into(passphrase.as_bytes(), &self.salt.0, &mut *key)
            .map_err(|error| failure(error.to_string()))?;
        UnboundKey::new(&AES_256_GCM, &*key).map(LessSafeKey::new).map_err(failure)
    }
}

/// Each salt makes a key that encrypts once.
fn only_nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}
