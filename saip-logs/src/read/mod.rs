//! Reads one line of an access log, whichever server wrote it.

mod address;
mod caddy;
mod combined;
mod edge;
mod error;
mod json;
mod quoted;
mod target;
mod time;

use std::borrow::Cow;
use std::net::IpAddr;

pub use self::error::ParseError;
use crate::MAX_LINE_LEN;

/// One logged request. Its texts are unescaped, so they can hold anything that a visitor sent.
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

impl<'a> Record<'a> {
    /// Reads the common or combined format, Caddy's JSON or ours, told by the line's content.
    pub fn parse(line: &'a [u8]) -> Result<Self, ParseError> {
        if line.len() > MAX_LINE_LEN {
            return Err(ParseError::TooLong);
        }
        let line = line.trim_ascii();
        let mut record = if line.starts_with(b"{") { json::parse(line)? } else { combined::parse(line)? };
        target::reduce_to_origin_form(&mut record);
        Ok(record)
    }
}
