//! The file of a shared secret: a JWK of type `oct` with a `saip` member, or bare base64.

use std::str::FromStr;

use serde_json::json;
use zeroize::Zeroizing;

use crate::key::{decode_spaced, is_json, parse_json};
use crate::key_file::{VERSION, read_id};
use crate::{AgentId, KeyError, KeyVersion, Secret, binary};

/// A secret and, if the file gives them, its id and how it is used.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SecretFile {
    /// The secret.
    pub secret: Secret,
    /// Whether requests are signed with rolling keys. Bare base64 does not say.
    pub is_rolling: Option<bool>,
    /// The secret's version.
    pub version: Option<KeyVersion>,
    id: Option<String>,
}

impl SecretFile {
    /// The text of a new file. `random` is the secret.
    pub fn write(
        random: &[u8; 32],
        id: AgentId<'_>,
        is_rolling: bool,
        version: Option<&KeyVersion>,
    ) -> Zeroizing<String> {
        let version = version.map(KeyVersion::to_string);
        let saip = json!({ "version": VERSION, "id": id.as_str(), "rolling": is_rolling, "kv": version }).to_string();
        let secret = Zeroizing::new(binary::encode(random));
        Zeroizing::new(["{\n  \"saip\": ", &saip, ",\n  \"kty\": \"oct\",\n  \"k\": \"", &secret, "\"\n}\n"].concat())
    }

    /// The id. A secret from another tool has none.
    pub fn id(&self) -> Option<AgentId<'_>> {
        self.id.as_deref().map(AgentId::checked)
    }
}

impl FromStr for SecretFile {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let read = |text: &str| Secret::from_bytes(&decode_spaced(text).ok_or(KeyError::NotSecret)?);
        if !is_json(text) {
            return Ok(Self { secret: read(text)?, is_rolling: None, version: None, id: None });
        }
        let jwk = parse_json(text)?;
        Ok(Self {
            id: read_id(&jwk)?,
            secret: read(jwk["k"].as_str().filter(|_| jwk["kty"] == "oct").ok_or(KeyError::NotSecret)?)?,
            is_rolling: jwk["saip"]["rolling"].as_bool(),
            version: jwk["saip"]["kv"].as_str().map(str::parse).transpose().map_err(|_| KeyError::NotSecret)?,
        })
    }
}
