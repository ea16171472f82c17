//! One logged request.

use std::borrow::Cow;
use std::net::IpAddr;

/// Its texts are unescaped, so they can hold anything that a visitor sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub unix_ms: u64,
    /// An IPv4-mapped address is given as IPv4.
    pub client: IpAddr,
    /// As logged, so it may have a port. If none is logged, that of a target in absolute form.
    pub host: Option<Cow<'a, str>>,
    /// Empty, as `target` is, for a request line such as `-` or the bytes of a TLS handshake.
    pub method: Cow<'a, str>,
    /// A target in absolute form is given as its path and query.
    pub target: Cow<'a, str>,
    pub status: u16,
    pub bytes: u64,
    /// None if the format has no such field, and empty if the request had none.
    pub user_agent: Option<Cow<'a, [u8]>>,
    /// Only our own JSON has this.
    pub subject: Option<Cow<'a, str>>,
    /// Only our own JSON has this.
    pub result: Option<Cow<'a, str>>,
}
