//! SAIP's TXT records, and the names at which they stand.

use std::fmt;

use crate::header::decimal;
use crate::{PublicKey, Subject};

const VERSION: &str = "v=saip1";
const MAX_NAME_LEN: usize = 253;
const MAX_LABEL_LEN: usize = 63;

/// One `v=saip1` TXT record. Tags that are not fields here are ignored.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// Its `pk` tags.
    pub keys: Vec<PublicKey>,
    /// Its `exp` tag: the last Unix second at which those keys may sign.
    pub expires: Option<u64>,
}

/// Why a record that starts with `v=saip1` cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecordError {
    /// Something between two semicolons has no `=`.
    #[error("a tag is not of the form name=value")]
    Tag,
    /// A `pk` is not a key.
    #[error("`pk` is not an Ed25519 public key in base64")]
    Key,
    /// `exp` is not a time, or there are two.
    #[error("`exp` must be given once, in decimal Unix seconds")]
    Expiry,
}

impl Record {
    /// The record that publishes one key.
    pub fn for_key(key: PublicKey) -> Self {
        Self { keys: vec![key], expires: None }
    }

    /// Parses a TXT record whose strings have been joined. `None` if it is not a SAIP record.
    pub fn parse(text: &[u8]) -> Option<Result<Self, RecordError>> {
        // A `;` inside parentheses belongs to the value, as in a user agent.
        let mut depth = 0_usize;
        let mut tags = text.split(move |byte| {
            match byte {
                b'(' => depth += 1,
                b')' => depth = depth.saturating_sub(1),
                _ => {}
            }
            *byte == b';' && depth == 0
        });
        (tags.next()?.trim_ascii() == VERSION.as_bytes()).then(|| Self::from_tags(tags))
    }

    fn from_tags<'a>(tags: impl Iterator<Item = &'a [u8]>) -> Result<Self, RecordError> {
        let mut record = Self::default();
        for tag in tags.map(<[u8]>::trim_ascii).filter(|tag| !tag.is_empty()) {
            let equals = tag.iter().position(|byte| *byte == b'=').ok_or(RecordError::Tag)?;
            let value = tag[equals + 1..].trim_ascii();
            match tag[..equals].trim_ascii() {
                b"pk" => record.keys.push(PublicKey::from_base64(value).ok_or(RecordError::Key)?),
                b"exp" if record.expires.is_some() => return Err(RecordError::Expiry),
                b"exp" => record.expires = Some(decimal(value).ok_or(RecordError::Expiry)?.1),
                _ => {}
            }
        }
        Ok(record)
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(VERSION)?;
        self.keys.iter().try_for_each(|key| write!(f, "; pk={key}"))?;
        self.expires.iter().try_for_each(|expires| write!(f, "; exp={expires}"))
    }
}

/// The places where a subject's keys may be published, in the order in which they are tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RecordName {
    /// `<type>-<instance>._saip.<domain>`.
    TypeAndInstance,
    /// `<instance>._saip.<domain>`, which does not prove a type.
    Instance,
    /// `_saip.<domain>`.
    Vendor,
}

impl RecordName {
    /// The absolute name, with its last dot. `None` if the subject's vendor is not a domain, if it
    /// lacks a field that the name needs, or if the name would be too long for DNS.
    pub fn of(self, subject: Subject<'_>) -> Option<String> {
        let (domain, Subject { kind, instance, .. }) = (subject.domain()?, subject);
        let name = match self {
            Self::TypeAndInstance if !kind.is_empty() => [kind, "-", instance, "._saip.", domain, "."].concat(),
            Self::Instance if !instance.is_empty() => [instance, "._saip.", domain, "."].concat(),
            Self::Vendor => ["_saip.", domain, "."].concat(),
            _ => return None,
        };
        let labels_fit = name.len() <= MAX_LABEL_LEN || name.split('.').all(|label| label.len() <= MAX_LABEL_LEN);
        (name.len() <= MAX_NAME_LEN + 1 && labels_fit).then_some(name)
    }
}
