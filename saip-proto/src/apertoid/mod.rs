//! ApertoID: the `ApertoID-Signature` header, and its DNS records.

mod record;

use std::fmt::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
pub use record::{Declaration, Policy, Record, Rollover};
use sha2::{Digest, Sha256};

use crate::{AgentId, HeaderError, MAX_HEADER_LEN, SigningKey, binary, fields};

/// The type of every ApertoID agent's subject.
pub const TYPE: &str = "apertoid";

/// A well-formed header. Nothing in it has been verified.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// `d`, in lower case.
    pub domain: String,
    /// `s`, in lower case.
    pub selector: String,
    /// `t`, in Unix seconds.
    pub ts: u64,
    /// `n`, in lower case.
    pub nonce: String,
    /// `sig`.
    pub signature: [u8; 64],
    ts_text: String,
}

impl Header {
    /// Parses a header's value.
    pub fn parse(value: &[u8]) -> Result<Self, HeaderError> {
        if value.len() > MAX_HEADER_LEN {
            return Err(HeaderError::TooLong(value.len()));
        }
        let wrong = |name, expected| HeaderError::Value { name, expected };
        let names = ["d", "s", "t", "n", "sig"];
        let values = str::from_utf8(value).ok().and_then(|text| fields::read_any_case(text, names));
        let values = values.ok_or(wrong("ApertoID-Signature", "`d=…; s=…; t=…; n=…; sig=…`, each once"))?;
        let [domain, selector, ts, nonce, signature] =
            std::array::from_fn(|place| values[place].ok_or(HeaderError::Missing(names[place])));
        let (domain, selector, ts, nonce) = (domain?.to_ascii_lowercase(), selector?.to_ascii_lowercase(), ts?, nonce?);
        if !domain.contains('.') || !is_name(&format!("x._apertoid.{domain}")) {
            return Err(wrong("d", "a domain, such as acme.example"));
        }
        if selector.contains('.') || !is_name(&format!("{selector}._apertoid.{domain}")) {
            return Err(wrong("s", "one label of a DNS name"));
        }
        if !(1..=32).contains(&nonce.len()) || !nonce.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(wrong("n", "1 to 32 hex digits"));
        }
        Ok(Self {
            domain,
            selector,
            ts: fields::number(ts).ok_or(wrong("t", "decimal Unix seconds"))?,
            nonce: nonce.to_ascii_lowercase(),
            signature: binary::decode_exact(signature?.as_bytes()).ok_or(wrong("sig", "64 bytes in base64"))?,
            ts_text: ts.into(),
        })
    }

    /// The string that `sig` covers, given the SHA-256 of the body.
    pub fn signed_string(&self, method: &str, target: &str, body_hash: &[u8; 32]) -> String {
        signed_string([&self.domain, &self.selector, &self.ts_text, &self.nonce], (method, target), body_hash)
    }
}

/// The header's value for one request by the agent with this domain and selector. `random` makes its nonce.
pub fn sign(
    key: &dyn SigningKey,
    (domain, selector): (&str, &str),
    (ts, random): (u64, &[u8; 8]),
    (method, target, body): (&str, &str, &[u8]),
) -> String {
    let (ts, nonce) = (ts.to_string(), hex(random));
    let signed = signed_string([domain, selector, &ts, &nonce], (method, target), &Sha256::digest(body).into());
    format!("d={domain}; s={selector}; t={ts}; n={nonce}; sig={}", STANDARD_NO_PAD.encode(key.sign(signed.as_bytes())))
}

fn signed_string(
    [domain, selector, ts, nonce]: [&str; 4],
    (method, target): (&str, &str),
    body_hash: &[u8; 32],
) -> String {
    [domain, selector, ts, nonce, &method.to_ascii_uppercase(), target, &hex(body_hash), ""].join("\n")
}

fn hex(bytes: &[u8]) -> String {
    let mut text = String::new();
    bytes.iter().for_each(|byte| _ = write!(text, "{byte:02x}"));
    text
}

fn is_name(name: &str) -> bool {
    name.len() <= 253 && name.split('.').all(|label| label.len() <= 63 && AgentId::parse(label).is_ok())
}
