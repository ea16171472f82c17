//! Checks one header against a key that the caller has, for protocols that no edge stands in front of.

use crate::{Context, Header, KeyClaim, PublicKey, RollingKey, Secret, Signature};

const WINDOW: u64 = 300;

/// What a header is checked against. Each serves only its own algorithm.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum VerifyingKey<'a> {
    /// The agent's master key.
    Public(&'a PublicKey),
    /// A plain shared secret.
    Secret(&'a Secret),
    /// The rolling key of the expected sequence number, for either algorithm.
    Rolling(&'a RollingKey),
}

/// Why a header does not verify.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum VerifyError {
    /// `ts` is too far from now.
    #[error("ts is more than {WINDOW} s from the verifier's time")]
    Time,
    /// The key is not one for `alg`, or is not the header's `pk`.
    #[error("the header names another algorithm or key")]
    Key,
    /// `rcert` is not the key's signature.
    #[error("rcert does not verify")]
    Certificate,
    /// `sig` is not the key's signature.
    #[error("sig does not verify")]
    Signature,
}

impl Header<'_> {
    /// Checks `ts` against `now`, in Unix seconds, then `rcert` and `sig`.
    ///
    /// The caller must still refuse a nonce that the id has used in the last ten minutes.
    pub fn verify(&self, key: VerifyingKey<'_>, context: Context<'_>, now: u64) -> Result<(), VerifyError> {
        if self.ts.abs_diff(now) > WINDOW {
            return Err(VerifyError::Time);
        }
        let signed = self.signed_string(context).into_bytes();
        let is_signed = match (key, &self.signature) {
            (VerifyingKey::Secret(secret), Signature::HmacSha256(tag)) => secret.has_tagged(&signed, tag),
            (VerifyingKey::Rolling(key), Signature::HmacSha256(tag)) => key.has_tagged(&signed, tag),
            (VerifyingKey::Rolling(key), Signature::Ed25519(signature)) => {
                key.public_key().has_signed(&signed, signature)
            }
            (VerifyingKey::Public(key), Signature::Ed25519(signature)) => {
                self.request_key(key, context)?.has_signed(&signed, signature)
            }
            _ => return Err(VerifyError::Key),
        };
        if is_signed { Ok(()) } else { Err(VerifyError::Signature) }
    }

    fn request_key(&self, master: &PublicKey, context: Context<'_>) -> Result<PublicKey, VerifyError> {
        match self.key {
            KeyClaim::Presented(key) if key != *master => Err(VerifyError::Key),
            KeyClaim::Presented(_) | KeyClaim::None => Ok(*master),
            KeyClaim::OneTime { key, certificate } => {
                let is_certified = master.has_signed(&self.certified_bytes(&key, context), &certificate);
                if is_certified { Ok(key) } else { Err(VerifyError::Certificate) }
            }
        }
    }
}
