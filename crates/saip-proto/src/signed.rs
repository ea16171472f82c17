//! The bytes that signatures cover.

use crate::{Header, PublicKey};

/// What a signature is bound to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Context<'a> {
    /// An HTTP request.
    Http {
        /// The method. It is signed in upper case.
        method: &'a str,
        /// The path and query exactly as sent, never decoded or tidied.
        target: &'a str,
    },
}

/// The parts of a header that are signed, as sent.
#[derive(Clone, Copy)]
pub(crate) struct SignedParts<'a> {
    pub(crate) id: &'a str,
    pub(crate) ts: &'a str,
    pub(crate) nonce: &'a str,
    pub(crate) aloi_hash: Option<&'a str>,
}

impl SignedParts<'_> {
    pub(crate) fn string(self, Context::Http { method, target }: Context<'_>) -> String {
        let (aloi_name, aloi_hash) = self.aloi_hash.map_or(("", ""), |hash| (";aloi-hash=", hash));
        let parts = [
            "id=", self.id, ";ts=", self.ts, ";nonce=", self.nonce, ";method=", method, ";path=", target, aloi_name,
            aloi_hash,
        ];
        let mut string = parts.concat();
        let method_start: usize = parts[..7].iter().map(|part| part.len()).sum();
        string[method_start..][..method.len()].make_ascii_uppercase();
        string
    }

    pub(crate) fn certified(self, one_time_key: &PublicKey, Context::Http { method, target }: Context<'_>) -> Vec<u8> {
        let method = method.to_ascii_uppercase();
        let texts = [self.id, self.ts, self.nonce, &method, target].map(str::as_bytes);
        [one_time_key.as_bytes(), texts.concat().as_slice()].concat()
    }
}

impl Header<'_> {
    /// The string that `sig` covers.
    pub fn signed_string(&self, context: Context<'_>) -> String {
        self.signed_parts().string(context)
    }

    /// The bytes that `rcert` covers when it certifies `one_time_key`.
    pub fn certified_bytes(&self, one_time_key: &PublicKey, context: Context<'_>) -> Vec<u8> {
        self.signed_parts().certified(one_time_key, context)
    }

    fn signed_parts(&self) -> SignedParts<'_> {
        SignedParts { id: self.id.as_str(), ts: self.ts_text, nonce: self.nonce, aloi_hash: self.aloi_hash }
    }
}
