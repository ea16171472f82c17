//! Shared secrets, and the rolling keys that are derived from them.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::{AgentId, KeyError, PrivateKey, PublicKey};

const MIN_SECRET_LEN: usize = 16;

/// A secret that an agent shares with one verifier or fleet. It is wiped when dropped, and never displayed.
#[derive(Clone)]
pub struct Secret(Box<Hmac<Sha256>>);

/// The key for one sequence number. It is wiped when dropped, and never displayed.
pub struct RollingKey(Zeroizing<[u8; 32]>);

impl Secret {
    /// The secret with these random bytes, of which there must be at least 16.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, KeyError> {
        if bytes.len() < MIN_SECRET_LEN { Err(KeyError::ShortSecret) } else { Ok(Self(Box::new(keyed(bytes)))) }
    }

    /// The key with which `id` signs at this sequence number.
    pub fn rolling_key(&self, id: AgentId<'_>, number: u64) -> RollingKey {
        RollingKey(Zeroizing::new(self.tag(&RollingKey::input(id, number))))
    }

    /// Whether `tag` is this secret's HMAC of `message`. The comparison takes constant time.
    pub fn has_tagged(&self, message: &[u8], tag: &[u8; 32]) -> bool {
        (*self.0).clone().chain_update(message).verify_slice(tag).is_ok()
    }

    /// The HMAC of `message`.
    pub fn tag(&self, message: &[u8]) -> [u8; 32] {
        (*self.0).clone().chain_update(message).finalize().into_bytes().into()
    }
}

impl RollingKey {
    /// The message whose HMAC under the secret is this id's key for this number.
    pub fn input(id: AgentId<'_>, number: u64) -> Vec<u8> {
        [id.as_str().as_bytes(), &number.to_be_bytes()].concat()
    }

    /// The key from an HMAC of [`Self::input`] that was made elsewhere, as in a TPM.
    pub fn from_hmac(hmac: Zeroizing<[u8; 32]>) -> Self {
        Self(hmac)
    }

    /// Whether `tag` is this key's HMAC of `message`, as `sig` is of the signed string and `tm` of the
    /// metadata. The comparison takes constant time.
    pub fn has_tagged(&self, message: &[u8], tag: &[u8; 32]) -> bool {
        keyed(&*self.0).chain_update(message).verify_slice(tag).is_ok()
    }

    /// The key that verifies what this one signs with `ed25519`.
    pub fn public_key(&self) -> PublicKey {
        self.private_key().public_key()
    }

    pub(crate) fn private_key(&self) -> PrivateKey {
        PrivateKey::from_seed(&self.0)
    }

    pub(crate) fn tag(&self, message: &[u8]) -> [u8; 32] {
        keyed(&*self.0).chain_update(message).finalize().into_bytes().into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

impl fmt::Debug for RollingKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("RollingKey")
    }
}

fn keyed(key: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length")
}
