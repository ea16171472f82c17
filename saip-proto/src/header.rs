//! The `SAIP` header.

use crate::{AgentId, IdError, Mac, PublicKey, binary};

/// The longest header value, in bytes.
pub const MAX_HEADER_LEN: usize = 4096;

/// The names that may not repeat.
const NAMES: [&str; 14] =
    ["id", "alg", "ts", "nonce", "sig", "pk", "rpk", "rcert", "aloi-hash", "tm", "mac_proof", "mac", "seq", "dt"];

/// A well-formed `SAIP` header. Nothing in it has been verified.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header<'a> {
    /// The claimed id.
    pub id: AgentId<'a>,
    /// When it was signed, in Unix seconds.
    pub ts: u64,
    /// The value that makes it unique for its id.
    pub nonce: &'a str,
    /// The signature, by its algorithm.
    pub signature: Signature,
    /// What it says about the signing key.
    pub key: KeyClaim,
    /// `seq`, the sequence number of its rolling key.
    pub sequence: Option<u64>,
    /// `tm`, the commitment to its telemetry.
    pub telemetry: Option<[u8; 32]>,
    /// `aloi-hash`, the hash of its letter of intent.
    pub letter_hash: Option<[u8; 32]>,
    /// `mac`.
    pub mac: Option<Mac>,
    /// `mac_proof`.
    pub mac_proof: Option<[u8; 64]>,
    /// `dt`, for [`Token::parse`](crate::Token::parse).
    pub token: Option<&'a [u8]>,
    pub(crate) ts_text: &'a str,
    pub(crate) aloi_hash: Option<&'a str>,
}

/// The values of `alg`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// `hmac-sha256`, which counts as the weaker.
    HmacSha256,
    /// `ed25519`.
    Ed25519,
}

impl Algorithm {
    /// The name on the wire.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::HmacSha256 => "hmac-sha256",
            Self::Ed25519 => "ed25519",
        }
    }
}

/// The `alg` and `sig` of a header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Signature {
    /// `alg="ed25519"`.
    Ed25519([u8; 64]),
    /// `alg="hmac-sha256"`.
    HmacSha256([u8; 32]),
}

/// What a header says about the key that signed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyClaim {
    /// Nothing: the verifier looks the key up.
    None,
    /// `pk`, which proves possession of the key and not the identity.
    Presented(PublicKey),
    /// `rpk` and `rcert`.
    OneTime {
        /// The key that signed this one request.
        key: PublicKey,
        /// The master key's signature over that key and the request.
        certificate: [u8; 64],
    },
}

/// Why a header is `malformed`. The messages repeat nothing but single escaped characters of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HeaderError {
    /// It has this many bytes.
    #[error("the header has {0} bytes, and may have {MAX_HEADER_LEN}")]
    TooLong(usize),
    /// The syntax breaks at this offset.
    #[error("expected {expected} at byte {offset}; the form is name=\"value\"; name=\"value\"")]
    Syntax {
        /// From the start of the header's value.
        offset: usize,
        /// What should stand there.
        expected: &'static str,
    },
    /// This parameter is given twice.
    #[error("`{0}` is given twice")]
    Repeated(&'static str),
    /// This parameter is not given.
    #[error("`{0}` is missing")]
    Missing(&'static str),
    /// The id is invalid.
    #[error(transparent)]
    Id(#[from] IdError),
    /// A parameter's value is invalid.
    #[error("`{name}` must be {expected}")]
    Value {
        /// The parameter.
        name: &'static str,
        /// What its value should be.
        expected: &'static str,
    },
    /// `rpk`, `rcert` and `pk` are combined wrongly.
    #[error("`rpk` and `rcert` come together, and never with `pk`")]
    KeyCombination,
}

impl<'a> Header<'a> {
    /// Parses a header's value, without the `SAIP:` before it.
    pub fn parse(value: &'a [u8]) -> Result<Self, HeaderError> {
        let [id, alg, ts, nonce, sig, pk, rpk, rcert, aloi_hash, tm, mac_proof, mac, seq, dt] = parameters(value)?;

        let id = AgentId::parse(id.required("ASCII", |text| str::from_utf8(text).ok())?)?;
        let is_hmac = alg.required("`ed25519` or `hmac-sha256`", |text| match text {
            b"ed25519" => Some(false),
            b"hmac-sha256" => Some(true),
            _ => None,
        })?;
        let (ts_text, ts) = ts.required("decimal Unix seconds", decimal)?;
        let nonce = nonce.required(NONCE_FORM, |text| str::from_utf8(text).ok().filter(|text| is_nonce(text)))?;
        let signature = if is_hmac {
            Signature::HmacSha256(sig.required("32 bytes in base64", binary::decode_exact)?)
        } else {
            Signature::Ed25519(sig.required("64 bytes in base64", binary::decode_exact)?)
        };

        let key_form = "an Ed25519 public key in base64";
        let pk = pk.optional(key_form, PublicKey::from_base64)?;
        let rpk = rpk.optional(key_form, PublicKey::from_base64)?;
        let key = match (pk, rpk, rcert.optional("64 bytes in base64", binary::decode_exact)?) {
            (None, None, None) => KeyClaim::None,
            (Some(key), None, None) => KeyClaim::Presented(key),
            (None, Some(key), Some(certificate)) => KeyClaim::OneTime { key, certificate },
            _ => return Err(HeaderError::KeyCombination),
        };

        Ok(Self {
            id,
            ts,
            nonce,
            signature,
            key,
            letter_hash: aloi_hash.optional("32 bytes in base64", binary::decode_exact)?,
            telemetry: tm.optional("32 bytes in base64", binary::decode_exact)?,
            mac_proof: mac_proof.optional("64 bytes in base64", binary::decode_exact)?,
            mac: mac.optional("of the form XX:XX:XX:XX:XX:XX", |text| str::from_utf8(text).ok()?.parse().ok())?,
            sequence: seq.optional("a decimal number", decimal)?.map(|(_, number)| number),
            token: dt.value,
            ts_text,
            aloi_hash: aloi_hash.value.and_then(|text| str::from_utf8(text).ok()),
        })
    }
}

#[derive(Clone, Copy)]
struct Parameter<'a> {
    name: &'static str,
    value: Option<&'a [u8]>,
}

impl<'a> Parameter<'a> {
    fn optional<T>(
        self,
        expected: &'static str,
        read: impl Fn(&'a [u8]) -> Option<T>,
    ) -> Result<Option<T>, HeaderError> {
        self.value.map(|value| read(value).ok_or(HeaderError::Value { name: self.name, expected })).transpose()
    }

    fn required<T>(self, expected: &'static str, read: impl Fn(&'a [u8]) -> Option<T>) -> Result<T, HeaderError> {
        self.optional(expected, read)?.ok_or(HeaderError::Missing(self.name))
    }
}

/// Splits a header into its known parameters, in the order of [`NAMES`].
fn parameters(header: &[u8]) -> Result<[Parameter<'_>; NAMES.len()], HeaderError> {
    if header.len() > MAX_HEADER_LEN {
        return Err(HeaderError::TooLong(header.len()));
    }
    let broken = |rest: &[u8], expected| HeaderError::Syntax { offset: header.len() - rest.len(), expected };
    let is_space = |byte: u8| byte == b' ' || byte == b'\t';

    let mut known = NAMES.map(|name| Parameter { name, value: None });
    let (_, mut rest) = split_while(header, is_space);
    while !rest.is_empty() {
        let (name, after_name) =
            split_while(rest, |byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte));
        if name.is_empty() {
            return Err(broken(rest, "a name"));
        }
        let quoted = after_name.strip_prefix(b"=\"").ok_or_else(|| broken(after_name, "`=\"`"))?;
        let (value, after_value) = quoted.split_at(memchr::memchr(b'"', quoted).unwrap_or(quoted.len()));
        let closed = after_value.strip_prefix(b"\"").ok_or_else(|| broken(after_value, "a closing quote"))?;

        if let Some(parameter) = known.iter_mut().find(|parameter| parameter.name.as_bytes() == name)
            && parameter.value.replace(value).is_some()
        {
            return Err(HeaderError::Repeated(parameter.name));
        }
        rest = match split_while(closed, is_space).1 {
            [] => break,
            [b';', next @ ..] => split_while(next, is_space).1,
            other => return Err(broken(other, "`;`")),
        };
    }
    Ok(known)
}

fn split_while(bytes: &[u8], keep: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    bytes.split_at(bytes.iter().position(|byte| !keep(*byte)).unwrap_or(bytes.len()))
}

pub(crate) fn decimal(text: &[u8]) -> Option<(&str, u64)> {
    let text = str::from_utf8(text).ok().filter(|text| text.bytes().all(|byte| byte.is_ascii_digit()))?;
    Some((text, text.parse().ok()?))
}

pub(crate) const NONCE_FORM: &str = "8 to 128 of A-Z a-z 0-9 + / = . _ ~ -";

/// A nonce is random, so a branch on each byte would be mispredicted half the time.
static IN_NONCE: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0_u8);
    while byte < 128 {
        table[byte as usize] =
            byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'/' | b'=' | b'.' | b'_' | b'~' | b'-');
        byte += 1;
    }
    table
};

pub(crate) fn is_nonce(text: &str) -> bool {
    (8..=128).contains(&text.len()) && text.bytes().all(|byte| IN_NONCE[usize::from(byte)])
}
