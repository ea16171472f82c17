//! Web Bot Auth: HTTP message signatures (RFC 9421) that are tagged `web-bot-auth`, and their keys.

mod base;
mod claim;
mod directory;
mod key;
mod sign;

pub use claim::{Claim, Digest, is_claimed, read};
pub use directory::{DIRECTORY_MEDIA_TYPE, DirectoryUrl, ListedKey, read_directory, write_directory};
use http::{HeaderMap, HeaderName};
pub use key::WebKey;
pub use sign::{AgentForm, Signer};

/// The tag of a signature that is a claim, and the type of its agent's subject.
pub const TAG: &str = "web-bot-auth";

static SIGNATURE: HeaderName = HeaderName::from_static("signature");
static SIGNATURE_INPUT: HeaderName = HeaderName::from_static("signature-input");
static SIGNATURE_AGENT: HeaderName = HeaderName::from_static("signature-agent");
static CONTENT_DIGEST: HeaderName = HeaderName::from_static("content-digest");

/// A request as its client sent it.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    /// The method.
    pub method: &'a str,
    /// Whether the scheme is `https`.
    pub is_https: bool,
    /// The host, with its port if one was given.
    pub host: &'a str,
    /// The path and query.
    pub target: &'a str,
    /// The header fields.
    pub headers: &'a HeaderMap,
}

/// Why a signature is `malformed`, or a key or directory cannot be used. Text from others is quoted and escaped.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl From<&str> for Error {
    fn from(cause: &str) -> Self {
        Self(cause.into())
    }
}

impl Message<'_> {
    /// The value of `@authority`: in lower case, and without the scheme's own port.
    pub fn authority(&self) -> String {
        self.host.strip_suffix(if self.is_https { ":443" } else { ":80" }).unwrap_or(self.host).to_ascii_lowercase()
    }
}
