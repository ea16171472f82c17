//! What a trusted proxy says of its client's request.
//!
//! A proxy passes on the headers that it does not know, so one of the spellings may be the client's own.

use std::borrow::Cow;
use std::net::IpAddr;

use http::{HeaderMap, HeaderName};

use super::address::read_address;
use super::rfc7239;
use super::target::target_text;

static FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static PORT: HeaderName = HeaderName::from_static("x-forwarded-port");
static URI: HeaderName = HeaderName::from_static("x-forwarded-uri");
static REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");
/// Each has a scheme, or `on` for HTTPS.
static OTHER_SCHEMES: [HeaderName; 7] = [
    HeaderName::from_static("x-forwarded-scheme"),
    HeaderName::from_static("x-forwarded-protocol"),
    HeaderName::from_static("x-forwarded-ssl"),
    HeaderName::from_static("x-scheme"),
    HeaderName::from_static("x-url-scheme"),
    HeaderName::from_static("front-end-https"),
    HeaderName::from_static("cloudfront-forwarded-proto"),
];

/// The client behind the trusted proxy `peer`: from the right, the first hop that is not trusted.
/// Whatever stands to its left, or to the left of something unreadable, could be anyone's invention.
pub fn client(headers: &HeaderMap, peer: IpAddr, is_trusted: impl Fn(IpAddr) -> bool) -> IpAddr {
    let standard = proxys_elements(headers).map(|element| element.get("for").unwrap_or_default());
    let mut client = peer;
    for hop in items(headers, &FOR).rev().chain(standard).map_while(read_address) {
        client = hop;
        if !is_trusted(hop) {
            break;
        }
    }
    client
}

/// The target as the client sent it, if a trusted proxy has rewritten it.
pub fn original_target(headers: &HeaderMap) -> Option<Cow<'_, str>> {
    Some(headers.get_all(&URI).iter().next_back()?.as_bytes())
        .filter(|target| target.starts_with(b"/"))
        .map(target_text)
}

/// What the last proxy says of the client's scheme.
///
/// Without `X-Forwarded-Proto`, any other spelling can say HTTPS. A client that makes one up gains nothing that it
/// would not have by using HTTPS.
pub fn is_https(headers: &HeaderMap, is_tls: bool) -> bool {
    let is_secure = |word: &[u8]| ["https", "wss", "on"].iter().any(|it| word.eq_ignore_ascii_case(it.as_bytes()));
    if let Some(scheme) = items(headers, &PROTO).next_back() {
        return is_secure(scheme);
    }
    let standard = || rfc7239::elements(headers).next()?.get("proto");
    let mut others = OTHER_SCHEMES.iter().filter_map(|name| items(headers, name).next_back());
    is_tls || standard().is_some_and(is_secure) || others.any(is_secure)
}

/// The hosts in `X-Forwarded-Host`. Some origins go by the first, and some by the last.
pub fn hosts(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    items(headers, &HOST)
}

/// The host that the last proxy names in `Forwarded`.
pub fn standard_host(headers: &HeaderMap) -> Option<&[u8]> {
    proxys_elements(headers).next()?.get("host").filter(|host| !host.is_empty())
}

pub fn port(headers: &HeaderMap) -> Option<u16> {
    str::from_utf8(items(headers, &PORT).next_back()?).ok()?.parse().ok()
}

/// The elements of `Forwarded`, unless the proxy speaks in other headers and so has only passed that one on.
fn proxys_elements(headers: &HeaderMap) -> impl Iterator<Item = rfc7239::Element<'_>> {
    let is_proxys = [&FOR, &PROTO, &HOST, &REAL_IP].into_iter().all(|name| !headers.contains_key(name));
    is_proxys.then(|| rfc7239::elements(headers)).into_iter().flatten()
}

fn items<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
    let items = headers.get_all(name).into_iter().flat_map(|value| value.as_bytes().split(|byte| *byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

#[cfg(test)]
mod tests {
    use http::HeaderValue;
    use proptest::prelude::*;

    use super::*;

    /// The client, when the peer is 10.0.0.1 and all of 10/8 is trusted.
    fn client_of(lines: &[&str]) -> String {
        let headers =
            lines.iter().map(|line| (FOR.clone(), HeaderValue::from_bytes(line.as_bytes()).unwrap())).collect();
        client(&headers, [10, 0, 0, 1].into(), |hop| hop.to_string().starts_with("10.")).to_string()
    }

    #[test]
    fn the_chain_is_read_from_the_right() {
        assert_eq!(client_of(&[]), "10.0.0.1");
        assert_eq!(client_of(&[",,192.0.2.1"]), "192.0.2.1");
        assert_eq!(client_of(&["[2001:db8::1]:443"]), "2001:db8::1");
        assert_eq!(client_of(&["192.0.2.9, 192.0.2.1:80", "10.0.0.2,, ::ffff:10.0.0.3 ,"]), "192.0.2.1");
        assert_eq!(client_of(&["192.0.2.9, unknown, 10.0.0.2"]), "10.0.0.2");
    }

    proptest! {
        #![proptest_config(crate::seeded(2000))]

        #[test]
        fn nothing_that_a_client_sends_changes_what_the_proxy_appended(sent in "[ -~é]{0,40}|([0-9.:,\\[\\] ]{0,40})") {
            prop_assert_eq!(client_of(&[&format!("{sent}, 192.0.2.1, 10.0.0.2")]), "192.0.2.1");
        }
    }
}
