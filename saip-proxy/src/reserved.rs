//! The headers and trailers that a client may not send to the upstream.

use http::{HeaderName, header};

/// The names that are special to the handler.
pub struct ReservedHeaders {
    /// Picks the headers that only the handler sets. A client's are removed, from the trailers too.
    pub is_own: fn(&HeaderName) -> bool,
    /// The headers that the handler acts on, in lower case. They are left out of HTTP/1 trailers.
    pub head_only: &'static [&'static str],
}

/// Picks what to remove from one peer's request.
#[derive(Clone, Copy)]
pub struct HeaderFilter {
    pub reserved: &'static ReservedHeaders,
    pub is_peer_trusted: bool,
}

impl HeaderFilter {
    pub fn removes(self, name: &HeaderName) -> bool {
        (self.reserved.is_own)(name) || (!self.is_peer_trusted && is_for_proxies(name))
    }
}

/// CGI and its heirs turn any punctuation into `_`, so `saip_class` and `saip.class` read as `saip-class`.
#[inline]
pub fn starts_like(name: &HeaderName, start: &str) -> bool {
    let fits = |(found, wanted): (u8, u8)| found == wanted || (wanted == b'-' && !found.is_ascii_alphanumeric());
    name.as_str().len() >= start.len() && name.as_str().bytes().zip(start.bytes()).all(fits)
}

/// Whether only a trusted proxy may send this header.
fn is_for_proxies(name: &HeaderName) -> bool {
    starts_like(name, "x-forwarded-") || starts_like(name, "x-real-ip") || name == header::FORWARDED
}
