//! Makes the headers of a signature.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, HeaderName, HeaderValue};
use sfv::{Dictionary, ListEntry};
use sha2::{Digest, Sha256};

use super::{DirectoryUrl, Error, Message, SIGNATURE_INPUT, TAG, WebKey, base};
use crate::SigningKey;

const LIFETIME: u64 = 300;

/// Signs the method, the URL, the `Signature-Agent` and the body, for five minutes.
#[derive(Clone, Copy)]
pub struct Signer<'a> {
    /// The key.
    pub key: &'a dyn SigningKey,
    /// The `Signature-Agent`. Without one, the verifier must have pinned the key.
    pub agent: Option<(&'a str, AgentForm)>,
}

/// How `Signature-Agent` is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AgentForm {
    /// As a bare string, which every verifier reads.
    #[default]
    String,
    /// As a dictionary, as the later drafts have it.
    Dictionary,
}

impl Signer<'_> {
    /// The headers to add to a request. `random` makes the nonce.
    pub fn headers(
        &self,
        message: &Message<'_>,
        body: &[u8],
        (created, random): (u64, &[u8; 64]),
    ) -> Result<Vec<(&'static str, String)>, Error> {
        let (mut added, mut covered) = (Vec::new(), String::from(r#""@authority" "@method" "@target-uri""#));
        if let Some((url, form)) = self.agent {
            url.parse::<DirectoryUrl>()?;
            let (member, key) = if form == AgentForm::Dictionary { ("sig1=", r#";key="sig1""#) } else { ("", "") };
            added.push(("Signature-Agent", format!("{member}{url:?}")));
            covered.extend([r#" "signature-agent""#, key]);
        }
        if !body.is_empty() {
            added.push(("Content-Digest", format!("sha-256=:{}:", STANDARD.encode(Sha256::digest(body)))));
            covered.push_str(r#" "content-digest""#);
        }
        let (key_id, nonce, expires) =
            (WebKey::Ed25519(self.key.public_key()).thumbprint(), STANDARD.encode(random), created + LIFETIME);
        let input = format!(
            r#"sig1=({covered});created={created};keyid="{key_id}";alg="ed25519";expires={expires};nonce="{nonce}";tag="{TAG}""#
        );
        added.push(("Signature-Input", input));

        let field = |(name, value): &(&str, String)| {
            Some((HeaderName::try_from(*name).ok()?, HeaderValue::try_from(value).ok()?))
        };
        let headers: HeaderMap = added.iter().filter_map(field).collect();
        let Some((_, ListEntry::InnerList(input))) = base::parsed::<Dictionary>(&headers, &SIGNATURE_INPUT)?.pop()
        else {
            return Err("the signature's input cannot be written".into());
        };
        let signature = self.key.sign(base::of(&Message { headers: &headers, ..*message }, &input)?.as_bytes());
        added.push(("Signature", format!("sig1=:{}:", STANDARD.encode(signature))));
        Ok(added)
    }
}
