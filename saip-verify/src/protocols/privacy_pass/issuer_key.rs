//! The keys in an issuer's directory (RFC 9578, section 4).

use aws_lc_rs::signature::{ParsedPublicKey, RSA_PSS_2048_8192_SHA384, RsaParameters};
use der::asn1::{AnyRef, BitStringRef};
use der::{Decode, Reader, SliceReader};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::wire::{AUTHENTICATOR_LEN, TOKEN_TYPE, Token, decode};
use crate::batch::Signed;
use crate::keys::Listed;

const MAX_KEYS: usize = 32;
/// One of 2,048 bits takes 342 bytes. The limit keeps the header that holds it short.
const MAX_ENCODED_LEN: usize = 400;

pub struct IssuerKey {
    /// The SubjectPublicKeyInfo, as the issuer has written it.
    pub encoded: Vec<u8>,
    pub id: [u8; 32],
    /// In Unix seconds.
    pub not_before: u64,
    parsed: ParsedPublicKey,
}

impl IssuerKey {
    pub fn new(encoded: Vec<u8>, not_before: u64) -> Option<Self> {
        // aws-lc is given only the RSA key, since it reads no key whose algorithm is RSASSA-PSS.
        let mut fields = SliceReader::new(AnyRef::from_der(&encoded).ok()?.value()).ok()?;
        let _algorithm = fields.tlv_bytes().ok()?;
        let key = fields.decode::<BitStringRef<'_>>().ok()?.as_bytes()?;
        let bits = usize::try_from(RsaParameters::public_modulus_len(key).ok()?).ok()?;
        let parsed = ParsedPublicKey::new(&RSA_PSS_2048_8192_SHA384, key).ok()?;
        (bits == AUTHENTICATOR_LEN * 8 && encoded.len() <= MAX_ENCODED_LEN).then(|| Self {
            id: Sha256::digest(&encoded).into(),
            encoded,
            not_before,
            parsed,
        })
    }

    pub fn verify(&self, token: &Token) -> Option<Signed> {
        Signed::by_parsed_key(&self.parsed, &token.input(), &token.authenticator)
    }
}

impl Listed for IssuerKey {
    const MEDIA_TYPE: &str = "application/private-token-issuer-directory";

    /// Keys for other types of token are passed over. The order is the issuer's preference.
    fn read_all(body: &[u8]) -> Result<Vec<Self>, String> {
        let directory: Value = serde_json::from_slice(body).unwrap_or_default();
        let keys = directory["token-keys"].as_array().ok_or("it is not a JSON object with `token-keys`")?;
        let read = |key: &Value| {
            let not_before = key.get("not-before").map_or(Some(0), Value::as_u64)?;
            Self::new(decode(key["token-key"].as_str()?)?, not_before)
        };
        Ok(keys.iter().filter(|key| key["token-type"] == TOKEN_TYPE).take(MAX_KEYS).filter_map(read).collect())
    }

    fn describe(&self) -> String {
        format!("token key {}", String::from_iter(self.id.map(|byte| format!("{byte:02x}"))))
    }
}
