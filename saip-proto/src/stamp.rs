//! The time and nonce of a signature.

use crate::header::{NONCE_FORM, is_nonce};
use crate::{HeaderError, binary};

/// The time and nonce that make a signature good for one request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub(crate) ts: u64,
    pub(crate) nonce: String,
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
