//! Key directories: where they are, and what they hold.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use http::Uri;
use serde_json::{Value, json};

use super::{Error, WebKey};
use crate::path_readings::resolve_dots;

/// What a directory is served as.
pub const DIRECTORY_MEDIA_TYPE: &str = "application/http-message-signatures-directory+json";
const WELL_KNOWN: &str = "/.well-known/http-message-signatures-directory";
const MAX_URL_LEN: usize = 512;
const MAX_KEYS: usize = 32;
pub(super) const MAX_KEY_ID_LEN: usize = 128;

/// The URL that a `Signature-Agent` leads to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirectoryUrl {
    /// In lower case. An IPv6 address has its brackets.
    pub host: String,
    /// The port.
    pub port: u16,
    /// The path, normalized as in RFC 3986, and the query unless the path is the well-known one.
    pub target: String,
}

/// A key in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListedKey {
    /// The key.
    pub key: WebKey,
    /// Its thumbprint, whatever its `kid` says.
    pub thumbprint: String,
    /// Its `kid`, by which a signature may name it too.
    pub kid: Option<String>,
    /// From its `nbf` to its `exp`, in Unix seconds.
    pub lifetime: std::ops::RangeInclusive<u64>,
}

impl ListedKey {
    /// Whether a `keyid` is its thumbprint or its `kid`.
    pub fn is_named(&self, key_id: &str) -> bool {
        self.thumbprint == key_id || self.kid.as_deref() == Some(key_id)
    }
}

impl DirectoryUrl {
    /// The host, with its port unless that is 443.
    pub fn authority(&self) -> String {
        if self.port == 443 { self.host.clone() } else { format!("{}:{}", self.host, self.port) }
    }

    /// Whether it is the one directory that speaks for its host.
    pub fn is_well_known(&self) -> bool {
        self.target == WELL_KNOWN
    }

    /// The vendor of the agents whose keys it holds.
    pub fn vendor(&self) -> String {
        let path = self.target.split('?').next().unwrap_or_default();
        if self.is_well_known() { self.authority() } else { format!("https://{}{path}", self.authority()) }
    }
}

impl FromStr for DirectoryUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let read = || {
            let url: Uri = text.parse().ok().filter(|_| text.len() <= MAX_URL_LEN && text.is_ascii())?;
            let authority = url
                .authority()
                .filter(|authority| url.scheme_str() == Some("https") && !authority.as_str().contains('@'))?;
            let has_port = authority.as_str().trim_end_matches(':') != authority.host();
            let port = if has_port { authority.port_u16()? } else { 443 };
            let host = authority.host().strip_suffix('.').unwrap_or(authority.host()).to_ascii_lowercase();
            // A host without a dot would read as a short vendor name.
            let is_name = (host.contains('.') || host == "localhost")
                && host.split('.').all(|label| crate::AgentId::parse(label).is_ok());
            let address = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')?.parse::<Ipv6Addr>().ok());
            let host = address.map(|address| format!("[{address}]")).or(is_name.then_some(host))?;
            let target = match (&*normalize(url.path()), url.query()) {
                ("/", None) | (WELL_KNOWN, _) => WELL_KNOWN.into(),
                (path, None) => path.into(),
                (path, Some(query)) => format!("{path}?{query}"),
            };
            Some(Self { host, port, target })
        };
        read().ok_or("Signature-Agent must be a URL like \"https://acme.example\", of at most 512 bytes".into())
    }
}

impl fmt::Display for DirectoryUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "https://{}{}", self.authority(), self.target)
    }
}

/// RFC 3986, section 6.2.2: only reserved bytes stay encoded, in upper case, and there are no dot segments.
fn normalize(path: &str) -> String {
    let mut pieces = path.split('%');
    let mut normal = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let digits = piece.get(..2).filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()));
        match digits.and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => normal.push(byte.into()),
            Some(byte) => normal += &format!("%{byte:02X}"),
            // Left bare, it could join the digits that are decoded after it.
            None => normal += "%25",
        }
        normal += &piece[digits.map_or(0, str::len)..];
    }
    resolve_dots(normal.as_bytes()).map_or(normal, |resolved| String::from_utf8_lossy(&resolved).into())
}

/// Reads a JWK set, or a single JWK. Keys of other kinds are passed over.
pub fn read_directory(body: &[u8]) -> Result<Vec<ListedKey>, Error> {
    let set: Value = serde_json::from_slice(body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(body)).unwrap_or_default();
    let single = set.get("kty").map(|_| std::slice::from_ref(&set));
    let keys = set["keys"].as_array().map(Vec::as_slice).or(single).ok_or("it is not a JSON object with `keys`")?;
    if keys.len() > MAX_KEYS {
        return Err(Error(format!("it has {} keys, and may have {MAX_KEYS}", keys.len())));
    }
    let listed = |jwk: &Value| {
        // Some directories give milliseconds. As seconds, those would lie thousands of years ahead.
        let seconds = |time: f64| if time > 1e11 { time / 1000.0 } else { time } as u64;
        let time = |name: &str, absent| jwk.get(name).map_or(Some(absent), |time| time.as_f64().map(seconds));
        let key = WebKey::from_jwk(jwk).filter(|_| jwk["use"] != "enc")?;
        let kid = jwk["kid"].as_str().filter(|kid| kid.len() <= MAX_KEY_ID_LEN).map(String::from);
        Some(ListedKey { thumbprint: key.thumbprint(), kid, key, lifetime: time("nbf", 0)?..=time("exp", u64::MAX)? })
    };
    Ok(keys.iter().filter_map(listed).collect())
}

/// The text of a directory with one key, which may sign until `expires`.
pub fn write_directory(key: &WebKey, expires: Option<u64>) -> String {
    let mut jwk: Value = serde_json::from_str(&key.jwk()).unwrap_or_default();
    jwk["kid"] = key.thumbprint().into();
    if let Some(expires) = expires {
        jwk["exp"] = expires.into();
    }
    format!("{:#}", json!({ "keys": [jwk] }))
}
