//! Version 3 of the key file: the `saip` member as before, and a `store` in place of the key.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use saip_proto::registry::Blob;
use saip_proto::{AgentId, KeyError, KeyVersion, PublicKey, Secret};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::encrypted::Encrypted;
use super::{InMemory, KeyStore, Place, failure, memory};
use crate::{Error, files, stamp};

const VERSION: u64 = 3;

#[derive(Debug, Serialize, Deserialize)]
pub struct Stored {
    pub saip: About,
    /// A secret has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub x: Option<PublicKey>,
    pub store: Kept,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct About {
    pub version: u64,
    pub id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub record: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protocol: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub directory: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rolling: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kv: Option<KeyVersion>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Kept {
    Encrypted(Encrypted),
    Pkcs11 { module: PathBuf, token: String, object: Blob },
    Tpm { tcti: String, public: Blob, private: Blob },
}

/// A file from `saip keygen`, with the key in the clear.
#[derive(Deserialize)]
struct Plain {
    saip: About,
    x: Option<PublicKey>,
    #[serde(alias = "k")]
    d: Blob,
}

/// Copies the key or secret of a file from `saip keygen` into a store, and writes the new file for that.
/// `text` is the old file's. A token takes no key from outside: see [`Agent::generate_in`](crate::Agent::generate_in).
pub fn protect(text: &str, path: &Path, place: &Place, passphrase: Option<&str>) -> Result<(), Error> {
    let Plain { saip, x, d } =
        serde_json::from_str(text).map_err(|_| failure("only a plain file from `saip keygen` can be protected"))?;
    let key = Zeroizing::new(d.0);
    if saip.version > VERSION {
        return Err(Error::Key(path.into(), KeyError::Version(saip.version)));
    }
    Stored { store: Kept::import(&key, x.is_none(), place, passphrase)?, saip, x }.save(path)
}

impl Stored {
    /// `None` if the file is of another kind.
    pub fn read(path: &Path, text: &str) -> Result<Option<Self>, Error> {
        #[derive(Deserialize)]
        struct Head {
            saip: About,
        }
        if !serde_json::from_str(text).is_ok_and(|head: Head| head.saip.version == VERSION) {
            return Ok(None);
        }
        let stored: Self =
            serde_json::from_str(text).map_err(|_| Error::Key(path.into(), KeyError::NotEd25519("key file")))?;
        AgentId::parse(&stored.saip.id).map_err(|error| Error::Key(path.into(), KeyError::Id(error)))?;
        Ok(Some(stored))
    }

    pub fn save(mut self, path: &Path) -> Result<(), Error> {
        self.saip.version = VERSION;
        files::create(path, &(serde_json::to_string_pretty(&self).map_err(failure)? + "\n"))
    }

    pub fn open(&self, path: &Path, passphrase: Option<&str>) -> Result<Arc<dyn KeyStore>, Error> {
        if passphrase.is_none() && !matches!(self.store, Kept::Tpm { .. }) {
            return Err(Error::Locked(path.into()));
        }
        let store = self.store.open(self.x.is_none(), passphrase.unwrap_or_default())?;
        if store.public_key() == self.x { Ok(store) } else { Err(failure("it holds another key than the file names")) }
    }
}

impl Kept {
    /// A new Ed25519 key.
    pub fn generate(place: &Place, passphrase: Option<&str>) -> Result<Self, Error> {
        match place {
            #[cfg(feature = "pkcs11")]
            Place::Pkcs11 { module, token } => {
                let object = super::pkcs11::generate(module, token, passphrase.unwrap_or_default())?;
                Ok(Self::Pkcs11 { module: module.clone(), token: token.clone(), object })
            }
            _ => Self::import(&*stamp::random::<32>()?, false, place, passphrase),
        }
    }

    #[cfg_attr(not(feature = "tpm"), expect(unused_variables))]
    fn import(key: &[u8], is_secret: bool, place: &Place, passphrase: Option<&str>) -> Result<Self, Error> {
        match place {
            Place::Encrypted => Encrypted::new(key, passphrase.unwrap_or_default()).map(Self::Encrypted),
            Place::Pkcs11 { .. } if cfg!(feature = "pkcs11") => {
                Err(failure("a token makes its own Ed25519 key; use `saip keygen --store pkcs11`"))
            }
            Place::Pkcs11 { .. } => Err(lacks("pkcs11")),
            #[cfg(feature = "tpm")]
            Place::Tpm { tcti } => {
                let super::tpm::Sealed { public, private } = super::tpm::import(tcti, key, is_secret)?;
                Ok(Self::Tpm { tcti: tcti.clone(), public, private })
            }
            #[cfg(not(feature = "tpm"))]
            Place::Tpm { .. } => Err(lacks("tpm")),
        }
    }

    pub fn open(&self, is_secret: bool, passphrase: &str) -> Result<Arc<dyn KeyStore>, Error> {
        Ok(match self {
            Self::Encrypted(file) if is_secret => {
                Arc::new(InMemory(Secret::from_bytes(&file.open(passphrase)?).map_err(failure)?))
            }
            Self::Encrypted(file) => Arc::new(InMemory(memory::private_key(&file.open(passphrase)?)?)),
            #[cfg(feature = "pkcs11")]
            Self::Pkcs11 { module, token, object } => {
                Arc::new(super::pkcs11::Token::open(module, token, passphrase, &object.0)?)
            }
            #[cfg(not(feature = "pkcs11"))]
            Self::Pkcs11 { .. } => return Err(lacks("pkcs11")),
            #[cfg(feature = "tpm")]
            Self::Tpm { tcti, public, private } => {
                Arc::new(super::tpm::Chip::open(tcti, &public.0, &private.0, is_secret)?)
            }
            #[cfg(not(feature = "tpm"))]
            Self::Tpm { .. } => return Err(lacks("tpm")),
        })
    }
}

fn lacks(feature: &str) -> Error {
    failure(format!("this build cannot use it; build with `--features {feature}`"))
}
