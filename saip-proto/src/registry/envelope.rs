//! Signed JSON. The payload travels as text, so that nobody has to spell it the same way again.

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Algorithm, KeyVersion, PublicKey, SigningKey, binary};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope {
    pub payload: String,
    pub key: PublicKey,
    pub sig: Blob,
}

/// Bytes, in base64.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Blob(pub Vec<u8>);

pub trait Payload: Serialize + DeserializeOwned {
    /// It is signed too, so that no message can pass for one of another kind.
    const KIND: &str;
}

#[derive(Debug, thiserror::Error)]
pub enum Unproved {
    #[error("it is signed by {0}, which is not the expected key")]
    Signer(PublicKey),
    #[error("its signature does not verify")]
    Signature,
    #[error("its payload cannot be read: {0}")]
    Payload(serde_json::Error),
}

impl Envelope {
    pub fn sign<T: Payload>(payload: &T, key: &dyn SigningKey) -> Self {
        let payload = serde_json::to_string(payload).expect("payloads have only text for keys");
        Self { sig: Blob(key.sign(&signed::<T>(&payload)).into()), key: key.public_key(), payload }
    }

    /// The payload, if [`Self::key`] has signed it. Whether that key counts is for the caller to say.
    pub fn open<T: Payload>(&self) -> Result<T, Unproved> {
        let signature = self.sig.0[..].try_into().ok();
        signature
            .filter(|signature| self.key.has_signed(&signed::<T>(&self.payload), signature))
            .ok_or(Unproved::Signature)?;
        serde_json::from_str(&self.payload).map_err(Unproved::Payload)
    }

    pub fn open_from<T: Payload>(&self, signer: &PublicKey) -> Result<T, Unproved> {
        if self.key == *signer { self.open() } else { Err(Unproved::Signer(self.key)) }
    }
}

fn signed<T: Payload>(payload: &str) -> Vec<u8> {
    ["saip-registry/1 ", T::KIND, "\n", payload].concat().into()
}

impl std::fmt::Display for Blob {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&binary::encode(&self.0))
    }
}

/// Writes a type as the text that `$write` gives, and reads it with `$read`.
macro_rules! as_text {
    ($type:ty, $expected:literal, $write:expr, $read:expr) => {
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(&$write(self))
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $read(&*String::deserialize(deserializer)?)
                    .ok_or_else(|| D::Error::custom(concat!("expected ", $expected)))
            }
        }
    };
}

as_text!(Blob, "base64", |it| it, |text: &str| binary::decode_all(text.as_bytes()).map(Blob));
as_text!(PublicKey, "an Ed25519 key in base64", |it| it, |text: &str| PublicKey::from_base64(text.as_bytes()));
as_text!(KeyVersion, "1 to 64 of A-Z a-z 0-9 . _ -", |it| it, |text: &str| text.parse().ok());
as_text!(Algorithm, "ed25519 or hmac-sha256", |it: &Algorithm| it.as_str(), |text: &str| {
    [Algorithm::Ed25519, Algorithm::HmacSha256].into_iter().find(|known| known.as_str() == text)
});
