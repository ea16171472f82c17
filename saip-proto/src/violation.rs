//! Breaches of a letter of intent, and the headers in which servers and agents tell of them.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

use crate::{MAX_HEADER_LEN, SigningKey, Stamp, binary, fields};

/// Keeps a header within what clients and proxies take, even if every byte is escaped.
const MAX_VALUE_LEN: usize = 512;
/// A quote is escaped too, so that no value looks quoted.
const ESCAPED: &AsciiSet = &CONTROLS.add(b';').add(b'%').add(b'"');

/// A way of breaking a letter of intent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Violation {
    /// The path is outside `aloi-scope`.
    ScopeExceeded,
    /// The path is in `aloi-exclude`.
    ExclusionBreach,
    /// Requests come faster than `aloi-rate`.
    RateExceeded,
    /// The `User-Agent` is not `aloi-ua`.
    UaMismatch,
    /// `aloi-expires` has passed.
    AloiExpired,
    /// `aloi-hash` is not the hash of the published letter.
    AloiHashMismatch,
}

/// The sanctions, from the mildest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Penalty {
    /// Nothing, for a first violation that the agent reports itself.
    #[default]
    None,
    /// Only the `SAIP-Violation` header.
    Warn,
    /// One request a second.
    Throttle,
    /// Class 1, at six requests a minute.
    Downgrade,
    /// Refused until the score has decayed.
    Block,
    /// Refused for good.
    Revoke,
}

/// One violation, with what was declared and what was done instead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Breach {
    violation: Violation,
    declared: Vec<u8>,
    attempted: Vec<u8>,
}

/// A well-formed `SAIP-Self-Report` header. Its signature has not been verified.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SelfReport<'a> {
    /// What the agent admits.
    pub breach: Breach,
    /// When that happened, in Unix seconds.
    pub ts: u64,
    /// `self-sig`, by the master key.
    pub signature: [u8; 64],
    /// The type, `declared`, `attempted` and `ts`, as sent.
    sent: [&'a str; 4],
}

/// Why a self-report is `malformed`. No message repeats any of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReportError {
    /// It is too long, or is not a list of the five fields.
    #[error(
        "a self-report is `violation=…; declared=…; attempted=…; ts=…; self-sig=…`, each once, \
         in at most {MAX_HEADER_LEN} bytes of ASCII"
    )]
    Form,
    /// The type is not one of the six.
    #[error(
        "a violation is scope-exceeded, exclusion-breach, rate-exceeded, ua-mismatch, aloi-expired or \
         aloi-hash-mismatch"
    )]
    Violation,
    /// `ts` is not a time.
    #[error("a self-report's `ts` must be decimal Unix seconds")]
    Time,
    /// `self-sig` is not a signature.
    #[error("a self-report's `self-sig` must be 64 bytes in base64")]
    Signature,
}

impl Violation {
    const ALL: [Self; 6] = [
        Self::ScopeExceeded,
        Self::ExclusionBreach,
        Self::RateExceeded,
        Self::UaMismatch,
        Self::AloiExpired,
        Self::AloiHashMismatch,
    ];

    /// The name on the wire.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::ScopeExceeded => "scope-exceeded",
            Self::ExclusionBreach => "exclusion-breach",
            Self::RateExceeded => "rate-exceeded",
            Self::UaMismatch => "ua-mismatch",
            Self::AloiExpired => "aloi-expired",
            Self::AloiHashMismatch => "aloi-hash-mismatch",
        }
    }
}

impl FromStr for Violation {
    type Err = ReportError;

    fn from_str(text: &str) -> Result<Self, ReportError> {
        Self::ALL.into_iter().find(|violation| violation.as_str() == text).ok_or(ReportError::Violation)
    }
}

impl Penalty {
    /// The name on the wire.
    pub fn as_str(self) -> &'static str {
        ["none", "warn", "throttle", "downgrade", "block", "revoke"][self as usize]
    }
}

impl Breach {
    /// Each value is cut to 512 bytes, and loses the spaces around it.
    pub fn new(violation: Violation, declared: impl AsRef<[u8]>, attempted: impl AsRef<[u8]>) -> Self {
        let cut = |value: &[u8]| value[..value.len().min(MAX_VALUE_LEN)].trim_ascii().to_vec();
        Self { violation, declared: cut(declared.as_ref()), attempted: cut(attempted.as_ref()) }
    }

    /// Its type.
    pub fn violation(&self) -> Violation {
        self.violation
    }

    /// What the agent did.
    pub fn attempted(&self) -> &[u8] {
        &self.attempted
    }

    /// The value of a `SAIP-Violation` header. It is printable ASCII.
    pub fn notice(&self, penalty: Penalty) -> String {
        format!("{self}; penalty={}", penalty.as_str())
    }

    /// The value of a `SAIP-Self-Report` header for the request with this stamp. `ts` is when the breach happened.
    pub fn report(&self, ts: u64, master: &dyn SigningKey, stamp: &Stamp) -> String {
        let [declared, attempted] = self.escaped();
        let signed = format!("{}{declared}{attempted}{ts}{}", self.violation.as_str(), stamp.nonce);
        format!("violation={self}; ts={ts}; self-sig={}", binary::encode(&master.sign(signed.as_bytes())))
    }

    fn escaped(&self) -> [impl fmt::Display; 2] {
        [&self.declared, &self.attempted].map(|value| percent_encode(value, ESCAPED))
    }
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [declared, attempted] = self.escaped();
        write!(f, "{}; declared={declared}; attempted={attempted}", self.violation.as_str())
    }
}

impl<'a> SelfReport<'a> {
    /// Parses a header's value.
    pub fn parse(value: &'a [u8]) -> Result<Self, ReportError> {
        let text = str::from_utf8(value).ok().filter(|text| text.is_ascii() && text.len() <= MAX_HEADER_LEN);
        let names = ["violation", "declared", "attempted", "ts", "self-sig"];
        let Some([Some(violation), Some(declared), Some(attempted), Some(ts), Some(signature)]) =
            text.and_then(|text| fields::read(text, names))
        else {
            return Err(ReportError::Form);
        };
        Ok(Self {
            breach: Breach::new(violation.parse()?, decoded(declared), decoded(attempted)),
            ts: fields::number(ts).ok_or(ReportError::Time)?,
            signature: binary::decode_exact(signature.as_bytes()).ok_or(ReportError::Signature)?,
            sent: [violation, declared, attempted, ts],
        })
    }

    /// What `self-sig` may cover in a request with this nonce: the values as sent or, if that differs, decoded.
    pub fn signed_forms(&self, nonce: &str) -> Vec<Vec<u8>> {
        let spellings = [self.sent.map(|text| text.as_bytes().into()), self.sent.map(decoded)];
        let mut forms = Vec::from(spellings.map(|values| [&values.concat()[..], nonce.as_bytes()].concat()));
        forms.dedup();
        forms
    }
}

fn decoded(text: &str) -> Cow<'_, [u8]> {
    percent_decode_str(text).into()
}
