//! An agent's key file: a JWK (RFC 8037) with a `saip` member for the format version and the id.

use std::str::FromStr;

use zeroize::Zeroizing;

use crate::key::{is_json, parse_json};
use crate::{AgentId, KeyError, PrivateKey, binary};

const VERSION: u64 = 1;

/// A private key and, if the file gives one, the id that it signs for.
#[derive(Clone, Debug)]
pub struct KeyFile {
    key: PrivateKey,
    id: Option<String>,
}

impl KeyFile {
    /// The text of a new key file.
    pub fn write(key: &PrivateKey, id: AgentId<'_>) -> Zeroizing<String> {
        let (public, seed) = (key.public_key(), Zeroizing::new(binary::encode(key.seed())));
        let seed = seed.as_str();
        Zeroizing::new(format!(
            "{{\n  \"saip\": {{ \"version\": {VERSION}, \"id\": \"{id}\" }},\n  \"kty\": \"OKP\",\n  \
             \"crv\": \"Ed25519\",\n  \"x\": \"{public}\",\n  \"d\": \"{seed}\"\n}}\n"
        ))
    }

    /// The key.
    pub fn key(&self) -> &PrivateKey {
        &self.key
    }

    /// The id. Keys from other tools have none.
    pub fn id(&self) -> Option<AgentId<'_>> {
        self.id.as_deref().map(AgentId::checked)
    }
}

impl FromStr for KeyFile {
    type Err = KeyError;

    /// Reads a key file, or a private key in any form that [`PrivateKey`] reads.
    fn from_str(text: &str) -> Result<Self, KeyError> {
        let mut id = None;
        if is_json(text)
            && let Some(saip) = parse_json(text)?.get("saip")
        {
            match saip["version"].as_u64() {
                Some(VERSION) => {}
                Some(version) if version > VERSION => return Err(KeyError::Version(version)),
                _ => return Err(KeyError::NotEd25519("key file")),
            }
            id = Some(AgentId::parse(saip["id"].as_str().unwrap_or_default()).map_err(KeyError::Id)?.to_string());
        }
        Ok(Self { key: text.parse()?, id })
    }
}
