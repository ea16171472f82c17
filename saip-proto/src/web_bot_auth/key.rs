//! Public keys for the three algorithms, and their JWK thumbprints (RFC 7638).

use std::str::FromStr;

use serde_json::Value;
use sha2::{Digest, Sha256};

use super::Error;
use crate::{PublicKey, binary};

/// The thumbprints of the four key pairs of RFC 9421 and the one of RFC 8037, whose private halves are printed there.
const TEST_KEYS: [&str; 5] = [
    "poqkLGiymh_W0uP6PZFw-dvez3QJT5SolqXBCW38r0U",
    "oD0HwocPBSfpNy5W3bpJeyFGY_IQ_YpqxSjQ3Yd-CLA",
    "ydQXMtvbsOsZyFir-Y7A8t7fKEM1gbKPvyFkdpu4fvI",
    "BHj8s0GPnMEQtkaULIM-PLgEhLBbuGUQ1vMxmBWZzEo",
    "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k",
];

/// A key that can verify a signature. Each serves only its own algorithm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WebKey {
    /// For `ed25519`.
    Ed25519(PublicKey),
    /// For `ecdsa-p256-sha256`: the coordinates x and y.
    P256([[u8; 32]; 2]),
    /// For `rsa-pss-sha512`, of 2,048 to 4,096 bits. Both numbers are big-endian, without leading zeros.
    Rsa {
        /// The modulus.
        n: Vec<u8>,
        /// The exponent.
        e: Vec<u8>,
    },
}

impl WebKey {
    /// The value of `alg`.
    pub fn algorithm(&self) -> &'static str {
        match self {
            Self::Ed25519(_) => "ed25519",
            Self::P256(_) => "ecdsa-p256-sha256",
            Self::Rsa { .. } => "rsa-pss-sha512",
        }
    }

    /// The value of `keyid`.
    pub fn thumbprint(&self) -> String {
        binary::encode(&Sha256::digest(self.jwk()))
    }

    /// Whether everyone has the private key with this thumbprint.
    pub fn is_test_key(thumbprint: &str) -> bool {
        TEST_KEYS.contains(&thumbprint)
    }

    /// In the form that is hashed.
    pub(super) fn jwk(&self) -> String {
        match self {
            Self::Ed25519(x) => format!(r#"{{"crv":"Ed25519","kty":"OKP","x":"{x}"}}"#),
            Self::P256([x, y]) => {
                format!(r#"{{"crv":"P-256","kty":"EC","x":"{}","y":"{}"}}"#, binary::encode(x), binary::encode(y))
            }
            Self::Rsa { n, e } => format!(r#"{{"e":"{}","kty":"RSA","n":"{}"}}"#, binary::encode(e), binary::encode(n)),
        }
    }

    pub(super) fn from_jwk(jwk: &Value) -> Option<Self> {
        let coordinate = |name: &str| binary::decode_exact(jwk[name].as_str()?.as_bytes());
        let number = |name: &str| {
            Some(
                binary::decode_all(jwk[name].as_str()?.as_bytes())?
                    .into_iter()
                    .skip_while(|byte| *byte == 0)
                    .collect::<Vec<_>>(),
            )
        };
        match (jwk["kty"].as_str()?, jwk["crv"].as_str()) {
            // Whoever has read it can sign.
            _ if jwk.get("d").is_some() => None,
            ("OKP", Some("Ed25519")) => Some(Self::Ed25519(PublicKey::from_bytes(coordinate("x")?))),
            ("EC", Some("P-256")) => Some(Self::P256([coordinate("x")?, coordinate("y")?])),
            ("RSA", _) => {
                let (n, e) = (number("n")?, number("e")?);
                ((256..=512).contains(&n.len()) && (1..=4).contains(&e.len())).then_some(Self::Rsa { n, e })
            }
            _ => None,
        }
    }
}

impl FromStr for WebKey {
    type Err = Error;

    /// Reads a P-256 or RSA key as a JWK, or an Ed25519 key in any form that [`PublicKey`] reads.
    fn from_str(text: &str) -> Result<Self, Error> {
        match serde_json::from_str::<Value>(text) {
            Ok(jwk) if jwk["kty"] == "EC" || jwk["kty"] == "RSA" => Self::from_jwk(&jwk).ok_or(
                "this JWK is not the public half of a P-256 key, or of an RSA key of 2,048 to 4,096 bits".into(),
            ),
            _ => text.parse().map(Self::Ed25519).map_err(|error: crate::KeyError| Error(error.to_string())),
        }
    }
}
