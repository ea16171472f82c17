//! Where keys are kept.

mod encrypted;
mod file;
mod memory;
#[cfg(feature = "pkcs11")]
mod pkcs11;
#[cfg(feature = "tpm")]
mod tpm;

use std::cell::Cell;
use std::fmt::Debug;
use std::path::PathBuf;

pub use file::protect;
pub(crate) use file::{About, Kept, Stored};
pub(crate) use memory::InMemory;
use saip_proto::{PublicKey, SigningKey};
use zeroize::Zeroizing;

use crate::Error;

/// One key, which may never be seen. A store has either the first two methods or `hmac`.
pub trait KeyStore: Debug + Send + Sync + std::panic::RefUnwindSafe {
    /// The public half of its Ed25519 key.
    fn public_key(&self) -> Option<PublicKey> {
        None
    }

    /// The Ed25519 signature of `message`.
    fn sign(&self, _message: &[u8]) -> Result<[u8; 64], Error> {
        Err(failure("it holds no Ed25519 key"))
    }

    /// The HMAC-SHA256 of `message` under its secret.
    fn hmac(&self, _message: &[u8]) -> Result<Zeroizing<[u8; 32]>, Error> {
        Err(failure("it holds no secret"))
    }

    /// Evidence that this hardware is here now, if it can give any.
    fn quote(&self, _challenge: &[u8; 32]) -> Result<Option<Quote>, Error> {
        Ok(None)
    }
}

/// A TPM's quote.
#[derive(Clone, Debug)]
pub struct Quote {
    /// The attestation key: an uncompressed point of P-256.
    pub key: Vec<u8>,
    /// A `TPMS_ATTEST`, with the challenge as its qualifying data.
    pub attest: Vec<u8>,
    /// ECDSA's r and s, of 32 bytes each.
    pub signature: Vec<u8>,
}

/// A store that this crate has. Its key file holds the id, and what is needed to find the key again.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Place {
    /// The file itself, under a passphrase: Argon2id and AES-256-GCM.
    Encrypted,
    /// A token, which makes the Ed25519 key and signs with it. It needs the feature `pkcs11`, and the PIN.
    Pkcs11 {
        /// The token's library.
        module: PathBuf,
        /// The token's label.
        token: String,
    },
    /// A TPM 2.0, which seals an Ed25519 seed or makes a secret's HMACs. It needs the feature `tpm`.
    Tpm {
        /// The way to it, such as `device:/dev/tpmrm0`.
        tcti: String,
    },
}

/// A store as the signers of `saip_proto` need it, which cannot fail.
struct Attempt<'a> {
    store: &'a dyn KeyStore,
    public: PublicKey,
    failure: Cell<Option<Error>>,
}

impl SigningKey for Attempt<'_> {
    fn public_key(&self) -> PublicKey {
        self.public
    }

    fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.store.sign(message).unwrap_or_else(|error| {
            self.failure.set(Some(error));
            [0; 64]
        })
    }
}

/// What `work` has made, unless one of its signatures has failed.
pub(crate) fn signing<T>(
    store: &dyn KeyStore,
    public: PublicKey,
    work: impl FnOnce(&dyn SigningKey) -> T,
) -> Result<T, Error> {
    let attempt = Attempt { store, public, failure: Cell::new(None) };
    let made = work(&attempt);
    attempt.failure.into_inner().map_or(Ok(made), Err)
}

pub(crate) fn failure(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::Store(cause.into())
}
