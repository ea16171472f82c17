//! The results of verification, and the identity classes of VICDM.

use std::fmt;

/// How far a request's identity is to be trusted. Class 1 ranks below Class 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Class {
    /// Class 1: a claim that did not verify.
    Unverified,
    /// Class 0: no claim that anyone vouches for.
    Anonymous,
    /// Class 2: a claim that is partly verified.
    Partial,
    /// Class 3: a verified identity.
    Verified,
}

impl Class {
    /// The class with this number.
    pub fn from_number(number: u8) -> Option<Self> {
        [Self::Anonymous, Self::Unverified, Self::Partial, Self::Verified].get(usize::from(number)).copied()
    }

    /// The number, as in the `SAIP-Class` header.
    pub fn number(self) -> u8 {
        match self {
            Self::Anonymous => 0,
            Self::Unverified => 1,
            Self::Partial => 2,
            Self::Verified => 3,
        }
    }
}

macro_rules! outcomes {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// The result of a request, as in the `SAIP-Result` header.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Outcome {
            $($(#[$doc])* $variant,)*
        }

        impl Outcome {
            /// Every result, in the order of declaration.
            pub const ALL: &'static [Self] = &[$(Self::$variant),*];

            /// The name on the wire.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

outcomes! {
    /// A key that is bound to the identity signed the request.
    Pass = "pass",
    /// The request claims no identity.
    Anonymous = "anonymous",
    /// The request is signed by a key that only the request itself vouches for.
    SelfAsserted = "self_asserted",
    /// The header breaks the syntax.
    Malformed = "malformed",
    /// The timestamp is outside the accepted window.
    TimestampInvalid = "timestamp_invalid",
    /// The id has used this nonce before.
    NonceReused = "nonce_reused",
    /// The signature, or the certificate of its one-time key, does not verify.
    SigInvalid = "sig_invalid",
    /// No key is known for the identity.
    KeyUnknown = "key_unknown",
    /// The key in the header is not one of the identity's.
    KeyMismatch = "key_mismatch",
    /// The key's record has passed its `exp`.
    Expired = "expired",
    /// The request could not be checked just now.
    TempError = "temperror",
    /// A rule refuses the subject.
    Blocked = "blocked",
    /// The subject is revoked.
    Revoked = "revoked",
    /// A rate is used up.
    Throttled = "throttled",
    /// The claim is borne out only in part: by a network, a name or a certificate, or by a key from the wrong network.
    Partial = "partial",
    /// The rolling key is not one that the verifier accepts now.
    SequenceInvalid = "sequence_invalid",
    /// An instance that has signed with `ed25519` has turned to `hmac-sha256`.
    Downgrade = "downgrade",
    /// The MAC address, or its proof, is not what the record binds.
    MacInvalid = "mac_invalid",
    /// The sender is not one to whom the vendor has delegated this request.
    DelegationInvalid = "delegation_invalid",
    /// `aloi-hash` is not the hash of the published letter.
    AloiMismatch = "aloi_mismatch",
    /// Nothing bears out what the `User-Agent` claims.
    UnprovenClaim = "unproven_claim",
/// The protocol needs HTTPS.
InsecureTransport = "insecure_transport",
/// A record or a key directory cannot be used, and asking again will not help.
PermError = "permerror",
/// The signature covers a body that is too large to hold.
BodyTooLarge = "body_too_large",
}

impl Outcome {
    /// The HTTP status with which a request is refused for this result.
    pub fn refusal_status(self) -> u16 {
        match self {
            Self::Malformed => 400,
            Self::BodyTooLarge => 413,
            Self::Throttled => 429,
            Self::TempError => 503,
            _ => 403,
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
