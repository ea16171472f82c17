//! Key versions, and the `SAIP-Key-Version` header that tells of a rotation.

use std::fmt;
use std::str::FromStr;

use crate::fields;

/// The name of one version of a key, as in a record's `kv`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyVersion(Box<str>);

/// A `SAIP-Key-Version` header. It is not signed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rotation {
    /// The version that the agent is moving to.
    pub new: KeyVersion,
    /// The version that it is leaving, and the last Unix second at which that may sign.
    pub fallback: Option<(KeyVersion, u64)>,
}

/// Why a text is not a version or a rotation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyVersionError {
    /// A version's name is invalid.
    #[error("a key version is 1 to 64 of A-Z a-z 0-9 . _ -")]
    Name,
    /// The header breaks the syntax.
    #[error("SAIP-Key-Version is `NEW`, or `NEW; fallback=OLD; fallback-expires=UNIX_SECONDS`")]
    Form,
}

impl FromStr for KeyVersion {
    type Err = KeyVersionError;

    fn from_str(text: &str) -> Result<Self, KeyVersionError> {
        let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        (is_plain && (1..=64).contains(&text.len())).then(|| Self(text.into())).ok_or(KeyVersionError::Name)
    }
}

impl fmt::Display for KeyVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl FromStr for Rotation {
    type Err = KeyVersionError;

    fn from_str(text: &str) -> Result<Self, KeyVersionError> {
        let (new, rest) = text.split_once(';').unwrap_or((text, ""));
        let fallback = match fields::read(rest, ["fallback", "fallback-expires"]) {
            Some([None, None]) => None,
            Some([Some(old), Some(end)]) => Some((old.parse()?, fields::number(end).ok_or(KeyVersionError::Form)?)),
            _ => return Err(KeyVersionError::Form),
        };
        Ok(Self { new: fields::unquoted(new).parse()?, fallback })
    }
}

impl fmt::Display for Rotation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.new.fmt(f)?;
        self.fallback.iter().try_for_each(|(old, end)| write!(f, "; fallback={old}; fallback-expires={end}"))
    }
}
