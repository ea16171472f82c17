//! An agent's key file: a JWK (RFC 8037) with a `saip` member for the format version and the id.
//!
//! Version 2 adds the `record` that publishes the key, or another `protocol` and its `directory`.
//! A file with nothing to say there stays at version 1.

use std::str::FromStr;

use serde_json::Value;
use zeroize::Zeroizing;

use crate::key::{is_json, parse_json};
use crate::{AgentId, KeyError, PrivateKey, Record, RecordError, binary};

pub(crate) const VERSION: u64 = 2;

/// A private key and, if the file gives one, the id that it signs for.
#[derive(Clone, Debug)]
pub struct KeyFile {
    key: PrivateKey,
    id: Option<String>,
    record: Record,
    usage: Usage,
}

/// The protocol that a key signs with.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Usage {
    /// SAIP.
    #[default]
    Saip,
    /// ApertoID, for the id's vendor and instance.
    ApertoId,
    /// Web Bot Auth, with this `Signature-Agent` if it has one.
    WebBotAuth(Option<String>),
}

impl KeyFile {
    /// The text of a new key file.
    pub fn write(key: &PrivateKey, id: AgentId<'_>) -> Zeroizing<String> {
        Self::write_with(key, id, &Record::for_key(key.public_key()))
    }

    /// The text of a new key file that also holds the key's record, with its letter, MAC or version.
    pub fn write_with(key: &PrivateKey, id: AgentId<'_>, record: &Record) -> Zeroizing<String> {
        let is_bare = *record == Record::for_key(key.public_key());
        Self::text(
            key,
            id,
            &if is_bare { String::new() } else { format!(", \"record\": {}", Value::from(record.to_string())) },
        )
    }

    /// The text of a new key file for any protocol.
    pub fn write_for(key: &PrivateKey, id: AgentId<'_>, usage: &Usage) -> Zeroizing<String> {
        Self::text(
            key,
            id,
            &match usage {
                Usage::Saip => String::new(),
                Usage::ApertoId => ", \"protocol\": \"apertoid\"".into(),
                Usage::WebBotAuth(url) => {
                    format!(", \"protocol\": \"web-bot-auth\", \"directory\": {}", Value::from(url.clone()))
                }
            },
        )
    }

    /// The protocol that the file was made for.
    pub fn usage(&self) -> &Usage {
        &self.usage
    }

    fn text(key: &PrivateKey, id: AgentId<'_>, more: &str) -> Zeroizing<String> {
        let (public, seed) = (key.public_key(), Zeroizing::new(binary::encode(key.seed())));
        let saip = format!("\"version\": {}, \"id\": \"{id}\"{more}", if more.is_empty() { 1 } else { VERSION });
        let head = format!(
            "{{\n  \"saip\": {{ {saip} }},\n  \"kty\": \"OKP\",\n  \"crv\": \"Ed25519\",\n  \"x\": \"{public}\",\n"
        );
        Zeroizing::new([&head, "  \"d\": \"", &seed, "\"\n}\n"].concat())
    }

    /// The key.
    pub fn key(&self) -> &PrivateKey {
        &self.key
    }

    /// The id. Keys from other tools have none.
    pub fn id(&self) -> Option<AgentId<'_>> {
        self.id.as_deref().map(AgentId::checked)
    }

    /// The record that publishes the key.
    pub fn record(&self) -> &Record {
        &self.record
    }
}

impl FromStr for KeyFile {
    type Err = KeyError;

    /// Reads a key file, or a private key in any form that [`PrivateKey`] reads.
    fn from_str(text: &str) -> Result<Self, KeyError> {
        let jwk = is_json(text).then(|| parse_json(text)).transpose()?;
        let id = jwk.as_deref().map(read_id).transpose()?.flatten();
        let key: PrivateKey = text.parse()?;
        let record = match jwk.as_ref().and_then(|jwk| jwk["saip"].get("record")) {
            Some(text) => Record::parse(text.as_str().unwrap_or_default().as_bytes()).unwrap_or(Err(RecordError::Tag)),
            None => Ok(Record::for_key(key.public_key())),
        };
        let member = |name: &str| jwk.as_ref().and_then(|jwk| jwk["saip"][name].as_str());
        let usage = match member("protocol") {
            None => Usage::Saip,
            Some("apertoid") => Usage::ApertoId,
            Some("web-bot-auth") => Usage::WebBotAuth(member("directory").map(String::from)),
            Some(_) => return Err(KeyError::NotEd25519("key file")),
        };
        Ok(Self { key, id, record: record.map_err(KeyError::Record)?, usage })
    }
}

/// The id in the `saip` member, if there is one and its format is known.
pub(crate) fn read_id(jwk: &Value) -> Result<Option<String>, KeyError> {
    let Some(saip) = jwk.get("saip") else { return Ok(None) };
    match saip["version"].as_u64() {
        Some(1..=VERSION) => {}
        Some(version) if version > VERSION => return Err(KeyError::Version(version)),
        _ => return Err(KeyError::NotEd25519("key file")),
    }
    Ok(Some(AgentId::parse(saip["id"].as_str().unwrap_or_default()).map_err(KeyError::Id)?.to_string()))
}
