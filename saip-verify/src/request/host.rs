//! The host that a request names, in one spelling.

use std::borrow::Cow;
use std::net::{Ipv4Addr, Ipv6Addr};

use crate::domain::matches_pattern;

const PLAIN: u8 = 1;
const CAPITAL: u8 = 2;
/// What each byte is in a name, or 0 if it has no place in one.
static KINDS: [u8; 256] = {
    let (mut kinds, mut byte) = ([0; 256], 0);
    while byte < kinds.len() {
        kinds[byte] = match byte as u8 {
            b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-' | b'_' | b'~' => PLAIN,
            b'A'..=b'Z' => CAPITAL,
            _ => 0,
        };
        byte += 1;
    }
    kinds
};

/// A name in lower case and without a last dot, or an address in its usual form. It has no port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host<'a>(Cow<'a, str>);

impl<'a> Host<'a> {
    /// Reads `host` or `host:port`. Origins do not agree on which host anything else names, so that is `None`.
    pub fn parse(authority: &'a str) -> Option<Self> {
        let is_port = |rest: &str| rest.is_empty() || rest.strip_prefix(':').is_some_and(is_digits);
        if let Some(literal) = authority.strip_prefix('[') {
            let (literal, _) = literal.split_once(']').filter(|(_, rest)| is_port(rest))?;
            let (address, zone) = literal.split_once('%').unwrap_or((literal, ""));
            let address: Ipv6Addr =
                address.parse().ok().filter(|_| zone.bytes().all(|byte| KINDS[usize::from(byte)] != 0))?;
            return Some(Self(format!("[{address}]").into()));
        }
        // Every request has a host, so this is one pass.
        let (mut len, mut kinds) = (0, 0);
        for kind in authority.bytes().map(|byte| KINDS[usize::from(byte)]).take_while(|kind| *kind != 0) {
            (len, kinds) = (len + 1, kinds | kind);
        }
        let (name, rest) = authority.split_at(len);
        let name = Some(name.trim_end_matches('.')).filter(|name| !name.is_empty() && is_port(rest))?;
        Some(Self(match other_spelling_of_address(name) {
            Some(address) => address.to_string().into(),
            None if kinds & CAPITAL != 0 => name.to_ascii_lowercase().into(),
            None => name.into(),
        }))
    }

    /// An origin that resolves the target against a base URL takes `//host/path` to name a host.
    pub(super) fn in_target(target: &str) -> Option<Self> {
        target.bytes().filter(|byte| *byte != b'\t').nth(1).filter(|second| b"/\\".contains(second))?;
        let url = url::Url::parse(&format!("http:{target}")).ok();
        // Python's reading, where the URL standard has none.
        let authority = target.trim_start_matches('/').split(['/', '?', '#']).next()?.rsplit('@').next()?;
        let host = url.as_ref().and_then(url::Url::host_str).or(authority.split(':').next())?;
        Some(Self(host.trim_end_matches('.').to_ascii_lowercase().into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether it is this host or, for `*.domain`, one under that.
    pub fn matches(&self, pattern: &str) -> bool {
        matches_pattern(&self.0, pattern)
    }
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// URL parsers read `0x7f.1` and `2130706433` as 127.0.0.1.
fn other_spelling_of_address(name: &str) -> Option<Ipv4Addr> {
    let may_be_one = name.starts_with(|first: char| first.is_ascii_digit()) && name.parse::<Ipv4Addr>().is_err();
    match may_be_one.then(|| url::Host::parse(name)) {
        Some(Ok(url::Host::Ipv4(address))) => Some(address),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_host_are_read_as_one() {
        for (sent, read) in [
            ("API.Site.example.:8080", "api.site.example"),
            ("my_backend:", "my_backend"),
            ("163.com", "163.com"),
            ("0x7F.1:80", "127.0.0.1"),
            ("[2001:DB8:0::1%25eth0]:443", "[2001:db8::1]"),
        ] {
            assert_eq!(Host::parse(sent), Some(Host(read.into())), "{sent}");
        }
    }

    #[test]
    fn what_origins_would_read_differently_is_no_host() {
        for sent in [
            "a.example:80:80",
            "a.example:x",
            "u@a.example",
            "a.example/x",
            "%61.example",
            "ａ.example",
            "a b",
            ":80",
            ".",
            "[::1",
            "[a]",
        ] {
            assert_eq!(Host::parse(sent), None, "{sent}");
        }
    }

    #[test]
    fn a_target_that_begins_like_a_url_names_a_host() {
        for target in ["//API.example./x", "/\\u@%61pi.example:80\\x", "/\t/api.example?x", "//api.example:x/"] {
            assert_eq!(Host::in_target(target), Some(Host("api.example".into())), "{target}");
        }
        assert_eq!(["/", "/api.example//x"].map(Host::in_target), [None, None]);
    }
}
