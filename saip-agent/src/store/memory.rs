//! A key that this process holds.

use saip_proto::{PrivateKey, PublicKey, Secret, SigningKey};
use zeroize::Zeroizing;

use super::{KeyStore, failure};
use crate::Error;

#[derive(Debug)]
pub struct InMemory<Key>(pub Key);

impl KeyStore for InMemory<PrivateKey> {
    fn public_key(&self) -> Option<PublicKey> {
        Some(self.0.public_key())
    }

    fn sign(&self, message: &[u8]) -> Result<[u8; 64], Error> {
        Ok(SigningKey::sign(&self.0, message))
    }
}

impl KeyStore for InMemory<Secret> {
    fn hmac(&self, message: &[u8]) -> Result<Zeroizing<[u8; 32]>, Error> {
        Ok(self.0.tag(message).into())
    }
}

pub fn private_key(seed: &[u8]) -> Result<PrivateKey, Error> {
    seed.try_into().map(PrivateKey::from_seed).map_err(|_| failure("it holds no Ed25519 seed"))
}
