//! The bytes that signatures cover.

use std::borrow::Cow;

use crate::{Header, MacBinding, PublicKey};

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
    /// An SMTP session.
    Smtp {
        /// The name in the client's EHLO.
        helo: &'a str,
    },
    /// A step of any other protocol.
    Phase(
        /// A short name that only this step of this protocol has, such as `MQTT-CONNECT`.
        &'a str,
    ),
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
    pub(crate) fn string(self, context: Context<'_>) -> String {
        let (aloi_name, aloi_hash) = self.aloi_hash.map_or(("", ""), |hash| (";aloi-hash=", hash));
        let (step_name, step, place_name, place) = match context {
            Context::Http { method, target } => (";method=", upper_case(method), ";path=", target),
            Context::Smtp { helo } => (";phase=", "EHLO".into(), ";helo=", helo),
            Context::Phase(phase) => (";phase=", phase.into(), "", ""),
        };
        [
            "id=", self.id, ";ts=", self.ts, ";nonce=", self.nonce, step_name, &step, place_name, place, aloi_name,
            aloi_hash,
        ]
        .concat()
    }

    pub(crate) fn certified(self, one_time_key: &PublicKey, context: Context<'_>) -> Vec<u8> {
        let (step, place) = match context {
            Context::Http { method, target } => (upper_case(method), target),
            Context::Smtp { helo } => ("EHLO".into(), helo),
            Context::Phase(phase) => (phase.into(), ""),
        };
        let texts = [self.id, self.ts, self.nonce, &step, place].map(str::as_bytes);
        [one_time_key.as_bytes(), texts.concat().as_slice()].concat()
    }
}

fn upper_case(method: &str) -> Cow<'_, str> {
    if method.bytes().any(|byte| byte.is_ascii_lowercase()) {
        method.to_ascii_uppercase().into()
    } else {
        method.into()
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

    /// The bytes that `mac_proof` covers if the record has this binding.
    pub fn attested_bytes(&self, binding: MacBinding) -> Vec<u8> {
        binding.attested(self.ts_text, self.nonce)
    }

    fn signed_parts(&self) -> SignedParts<'_> {
        SignedParts { id: self.id.as_str(), ts: self.ts_text, nonce: self.nonce, aloi_hash: self.aloi_hash }
    }
}
