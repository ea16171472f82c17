//! The challenge and the token of RFC 9577, for token type 2.

use base64::Engine;
use base64::engine::general_purpose::{URL_SAFE, URL_SAFE_NO_PAD_INDIFFERENT};

pub const SCHEME: &str = "PrivateToken";
/// Blind RSA with a key of 2,048 bits (RFC 9578, section 6).
pub const TOKEN_TYPE: u16 = 2;
pub const AUTHENTICATOR_LEN: usize = 256;

pub struct TokenChallenge<'a> {
    pub issuer_name: &'a str,
    /// Of 0 or 32 bytes.
    pub redemption_context: &'a [u8],
    pub origin_info: &'a str,
}

#[derive(Debug)]
pub struct Token {
    pub nonce: [u8; 32],
    pub challenge_digest: [u8; 32],
    pub key_id: [u8; 32],
    pub authenticator: [u8; AUTHENTICATOR_LEN],
}

impl TokenChallenge<'_> {
    /// No name may be longer than 65,535 bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let Self { issuer_name, redemption_context, origin_info } = self;
        let [issuer_len, origin_len] = [issuer_name, origin_info].map(|name| (name.len() as u16).to_be_bytes());
        let context_len = [redemption_context.len() as u8];
        let kind = TOKEN_TYPE.to_be_bytes();
        [
            &kind,
            &issuer_len,
            issuer_name.as_bytes(),
            &context_len,
            redemption_context,
            &origin_len,
            origin_info.as_bytes(),
        ]
        .concat()
    }

    /// As `WWW-Authenticate` has it. `max_age` is in seconds.
    pub fn to_header(&self, token_key: &[u8], max_age: u64) -> String {
        let (challenge, key) = (URL_SAFE.encode(self.to_bytes()), URL_SAFE.encode(token_key));
        format!(r#"{SCHEME} challenge="{challenge}", token-key="{key}", max-age="{max_age}""#)
    }
}

impl Token {
    /// Reads what follows the scheme in `Authorization`. `None` if that has no token of this type.
    pub fn from_credentials(parameters: &[u8]) -> Option<Self> {
        let mut pairs = str::from_utf8(parameters).ok()?.split(',').filter_map(|pair| pair.split_once('='));
        let (_, value) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case("token"))?;
        Self::from_bytes(&decode(value.trim().trim_matches('"'))?)
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&nonce, rest) = bytes.strip_prefix(&TOKEN_TYPE.to_be_bytes())?.split_first_chunk()?;
        let (&challenge_digest, rest) = rest.split_first_chunk()?;
        let (&key_id, rest) = rest.split_first_chunk()?;
        Some(Self { nonce, challenge_digest, key_id, authenticator: rest.try_into().ok()? })
    }

    /// What the authenticator signs.
    pub fn input(&self) -> Vec<u8> {
        [&TOKEN_TYPE.to_be_bytes()[..], &self.nonce, &self.challenge_digest, &self.key_id].concat()
    }
}

/// Reads base64url, with or without padding.
pub fn decode(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD_INDIFFERENT.decode(text).ok()
}
