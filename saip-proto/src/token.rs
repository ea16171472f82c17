//! Delegation tokens, by which a vendor lets other infrastructure use its ids.

use std::fmt;
use std::str::FromStr;

use ipnet::IpNet;

use crate::paths::Globs;
use crate::record::{asn, network};
use crate::{PathReadings, Pattern, PublicKey, SigningKey, binary, fields};

const VERSION: &str = "v=saipdt1;";
/// A longer one would not fit in a header beside the rest.
const MAX_TOKEN_LEN: usize = 3072;

/// Who may show a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delegate {
    /// `key:`, the holder of this key.
    Key(PublicKey),
    /// `ip:`, anyone in this network.
    Network(IpNet),
    /// `asn:`, anyone in this autonomous system.
    Asn(u32),
}

/// What a token allows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delegation {
    /// Who may show it.
    pub delegate: Delegate,
    /// Its first Unix second.
    pub from: u64,
    /// Its last Unix second.
    pub until: u64,
    /// The ids that it may be used with.
    pub subject: Pattern,
    /// The paths that it may be used for, as globs with commas between them.
    pub paths: String,
}

/// A well-formed token. Its signature has not been verified. It is displayed as `dt` carries it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token {
    delegation: Delegation,
    paths: Globs,
    payload: String,
    signature: [u8; 64],
}

/// Why a text is not a token. No message repeats any of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TokenError {
    /// It is not a payload and a signature.
    #[error("a token is a payload and a 64-byte signature, each in base64, joined by a dot, in {MAX_TOKEN_LEN} bytes")]
    Form,
    /// The payload is not a list of the six fields.
    #[error("a token's payload is `v=saipdt1;infra=…;from=…;until=…;subject=…;paths=…`, each once")]
    Payload,
    /// A field is invalid.
    #[error("a token's `{name}` must be {expected}")]
    Value {
        /// The field.
        name: &'static str,
        /// What its value should be.
        expected: &'static str,
    },
}

impl Delegation {
    /// The token, signed by a vendor-wide key.
    pub fn sign(&self, key: &dyn SigningKey) -> Result<Token, TokenError> {
        let Self { delegate, from, until, subject, paths } = self;
        if paths.contains(';') {
            return Err(TokenError::Value { name: "paths", expected: "written with %3B for a `;`" });
        }
        let payload = format!("{VERSION}infra={delegate};from={from};until={until};subject={subject};paths={paths}");
        [payload.as_bytes(), &key.sign(payload.as_bytes())].map(binary::encode).join(".").parse()
    }
}

impl Token {
    /// Parses the value of `dt`.
    pub fn parse(text: &[u8]) -> Result<Self, TokenError> {
        let dot = memchr::memchr(b'.', text).filter(|_| text.len() <= MAX_TOKEN_LEN).ok_or(TokenError::Form)?;
        let parts = binary::decode_all(&text[..dot]).zip(binary::decode_exact(&text[dot + 1..]));
        let (payload, signature) = parts.ok_or(TokenError::Form)?;
        let payload = String::from_utf8(payload).map_err(|_| TokenError::Payload)?;
        let names = ["infra", "from", "until", "subject", "paths"];
        let Some([Some(delegate), Some(from), Some(until), Some(subject), Some(paths)]) =
            payload.strip_prefix(VERSION).and_then(|rest| fields::read(rest, names))
        else {
            return Err(TokenError::Payload);
        };
        let wrong = |name, expected| TokenError::Value { name, expected };
        let delegation = Delegation {
            delegate: delegate.parse()?,
            from: fields::number(from).ok_or(wrong("from", "decimal Unix seconds"))?,
            until: fields::number(until).ok_or(wrong("until", "decimal Unix seconds"))?,
            subject: subject.parse().map_err(|_| wrong("subject", "a pattern such as acme.example.crawler.*"))?,
            paths: paths.into(),
        };
        let paths = Globs::parse(paths).ok_or(wrong("paths", "at most 64 globs"))?;
        Ok(Self { delegation, paths, payload, signature })
    }

    /// What it allows.
    pub fn delegation(&self) -> &Delegation {
        &self.delegation
    }

    /// Whether its `paths` cover a request target, however an origin reads that.
    pub fn covers(&self, target: &str) -> bool {
        self.covers_all(&PathReadings::of(target))
    }

    /// Like [`Self::covers`], for a target that has been read.
    pub fn covers_all(&self, readings: &PathReadings) -> bool {
        readings.all().is_some_and(|paths| paths.iter().all(|path| self.paths.matches(path)))
    }

    /// What the vendor's key has signed.
    pub fn payload(&self) -> &[u8] {
        self.payload.as_bytes()
    }

    /// The vendor's signature.
    pub fn signature(&self) -> &[u8; 64] {
        &self.signature
    }
}

impl FromStr for Token {
    type Err = TokenError;

    fn from_str(text: &str) -> Result<Self, TokenError> {
        Self::parse(text.trim().as_bytes())
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", binary::encode(self.payload()), binary::encode(&self.signature))
    }
}

impl FromStr for Delegate {
    type Err = TokenError;

    fn from_str(text: &str) -> Result<Self, TokenError> {
        let delegate = match text.split_once(':') {
            Some(("key", key)) => PublicKey::from_base64(key.as_bytes()).map(Self::Key),
            Some(("ip", prefix)) => network(prefix).map(Self::Network),
            Some(("asn", number)) => asn(number).map(Self::Asn),
            _ => None,
        };
        delegate.ok_or(TokenError::Value { name: "infra", expected: "key:PUBLIC_KEY, ip:PREFIX or asn:NUMBER" })
    }
}

impl fmt::Display for Delegate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(key) => write!(f, "key:{key}"),
            Self::Network(network) => write!(f, "ip:{network}"),
            Self::Asn(number) => write!(f, "asn:{number}"),
        }
    }
}
