//! The TXT records at `_apertoid.<domain>` and `<selector>._apertoid.<domain>`.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use super::is_name;
use crate::{PublicKey, SigningKey, binary, fields};

/// One `v=APERTOID1` record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// A domain's `p`.
    Policy(Policy),
    /// An agent.
    Declaration(Declaration),
    /// The agent is declared at this name, which is in lower case and has no last dot.
    Include(String),
    /// `status=revoked`.
    Revoked,
    /// It cannot be used, for this reason.
    Broken(&'static str),
}

/// What a domain wants done with requests that fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Policy {
    /// `none`.
    None,
    /// `warn`.
    Warn,
    /// `reject`.
    Reject,
}

/// An agent's own record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Declaration {
    /// Where the agent runs, which a verifier cannot see.
    pub url: String,
    /// `pk`.
    pub key: Option<PublicKey>,
    /// `exp`: the last Unix second at which the key may sign.
    pub expires: Option<u64>,
    /// `prev`.
    pub rollover: Option<Rollover>,
}

/// An old key's signature over the key that follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rollover(pub [u8; 64]);

impl Rollover {
    /// The value of `prev` in the new key's record.
    pub fn sign(old: &dyn SigningKey, new: &PublicKey) -> Self {
        Self(old.sign(new.as_bytes()))
    }
}

impl Record {
    /// Parses a TXT record whose strings have been joined. `None` if it is not an ApertoID record.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(text);
        let mut tags = text
            .split(';')
            .map(|tag| tag.split_once('=').map(|(name, value)| (name.trim().to_ascii_lowercase(), value.trim())));
        tags.next()?.filter(|(name, value)| name == "v" && *value == "APERTOID1")?;
        // No other fault keeps a revocation from holding.
        if tags.flatten().any(|(name, value)| name == "status" && value.eq_ignore_ascii_case("revoked")) {
            return Some(Self::Revoked);
        }
        Some(Self::from_tags(&text).unwrap_or_else(Self::Broken))
    }

    fn from_tags(text: &str) -> Result<Self, &'static str> {
        fn read<T>(
            value: Option<&str>,
            parse: impl Fn(&str) -> Option<T>,
            fault: &'static str,
        ) -> Result<Option<T>, &'static str> {
            value.map(|value| parse(value).ok_or(fault)).transpose()
        }
        let names = ["v", "rua", "type", "status", "p", "include", "url", "k", "pk", "exp", "prev"];
        let [.., status, policy, include, url, algorithm, key, expires, rollover] =
            fields::read_any_case(text, names).ok_or("a tag is repeated, or is not of the form name=value")?;
        match (policy.map(str::to_ascii_lowercase).as_deref(), include, url) {
            _ if status.is_some() => Err("`status` can only be `revoked`"),
            (Some("none"), None, None) => Ok(Self::Policy(Policy::None)),
            (Some("warn"), None, None) => Ok(Self::Policy(Policy::Warn)),
            (Some("reject"), None, None) => Ok(Self::Policy(Policy::Reject)),
            (Some(_), None, None) => Err("`p` must be reject, warn or none"),
            (None, Some(name), None) => {
                let name = name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase();
                is_name(&name).then_some(Self::Include(name)).ok_or("`include` must be a DNS name")
            }
            (None, None, Some(url)) if !url.starts_with("https://") => Err("`url` must begin with https://"),
            (None, None, Some(_)) if algorithm.is_some_and(|name| !name.eq_ignore_ascii_case("ed25519")) => {
                Err("`k` must be ed25519")
            }
            (None, None, Some(url)) => Ok(Self::Declaration(Declaration {
                url: url.into(),
                key: read(
                    key,
                    |text| PublicKey::from_base64(text.as_bytes()),
                    "`pk` is not an Ed25519 public key in base64",
                )?,
                expires: read(expires, fields::number, "`exp` must be decimal Unix seconds")?,
                rollover: read(
                    rollover,
                    |text| binary::decode_exact(text.strip_prefix("sig:")?.as_bytes()).map(Rollover),
                    "`prev` must be `sig:` and 64 bytes in base64",
                )?,
            })),
            _ => Err("a record has one of `p`, `url` and `include`"),
        }
    }
}

impl fmt::Display for Declaration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "v=APERTOID1; url={}", self.url)?;
        self.key.iter().try_for_each(|key| write!(f, "; k=ed25519; pk={}", STANDARD_NO_PAD.encode(key.as_bytes())))?;
        self.expires.iter().try_for_each(|expires| write!(f, "; exp={expires}"))?;
        self.rollover
            .iter()
            .try_for_each(|Rollover(signature)| write!(f, "; prev=sig:{}", STANDARD_NO_PAD.encode(signature)))
    }
}
