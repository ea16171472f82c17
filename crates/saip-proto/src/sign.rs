//! Makes `SAIP` headers.

use crate::header::{NONCE_FORM, is_nonce};
use crate::signed::SignedParts;
use crate::{AgentId, Context, HeaderError, PrivateKey, binary};

/// The time and nonce that make a signature good for one request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stamp {
    ts: u64,
    nonce: String,
}

impl Stamp {
    /// A stamp for `ts`, in Unix seconds, whose nonce is made of fresh random bytes.
    pub fn from_random(ts: u64, random: &[u8; 16]) -> Self {
        Self { ts, nonce: binary::encode(random) }
    }

    /// A stamp with a chosen nonce.
    pub fn new(ts: u64, nonce: &str) -> Result<Self, HeaderError> {
        if !is_nonce(nonce) {
            return Err(HeaderError::Value { name: "nonce", expected: NONCE_FORM });
        }
        Ok(Self { ts, nonce: nonce.into() })
    }
}

/// How a header leads the verifier to the key.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum KeyProof<'a> {
    /// It does not: the key is in DNS, or pinned at the verifier.
    Published,
    /// The public key travels as `pk`.
    InHeader,
    /// This key signs the request as `rpk`, and the agent's key certifies it as `rcert`.
    OneTime(&'a PrivateKey),
}

/// The value of the `SAIP` header for one request.
pub fn sign(key: &PrivateKey, id: AgentId<'_>, stamp: &Stamp, context: Context<'_>, proof: KeyProof<'_>) -> String {
    let (ts, nonce) = (stamp.ts.to_string(), &stamp.nonce);
    let parts = SignedParts { id: id.as_str(), ts: &ts, nonce, aloi_hash: None };
    let (signer, key_parameters) = match proof {
        KeyProof::Published => (key, String::new()),
        KeyProof::InHeader => (key, format!("pk=\"{}\"; ", key.public_key())),
        KeyProof::OneTime(one_time) => {
            let public = one_time.public_key();
            let certificate = binary::encode(&key.sign(&parts.certified(&public, context)));
            (one_time, format!("rpk=\"{public}\"; rcert=\"{certificate}\"; "))
        }
    };
    let signature = binary::encode(&signer.sign(parts.string(context).as_bytes()));
    format!("id=\"{id}\"; alg=\"ed25519\"; ts=\"{ts}\"; nonce=\"{nonce}\"; {key_parameters}sig=\"{signature}\"")
}
