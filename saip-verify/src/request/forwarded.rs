//! Reads the `X-Forwarded-*` headers of a trusted proxy.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, HeaderName};

static FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static URI: HeaderName = HeaderName::from_static("x-forwarded-uri");

/// The client behind the trusted proxy `peer`: from the right, the first hop that is not trusted.
/// Whatever stands to its left, or to the left of something unreadable, could be anyone's invention.
pub fn client(headers: &HeaderMap, peer: IpAddr, is_trusted: impl Fn(IpAddr) -> bool) -> IpAddr {
    let mut client = peer;
    for hop in items(headers, &FOR).rev().map_while(address) {
        client = hop;
        if !is_trusted(hop) {
            break;
        }
    }
    client
}

/// The target as the client sent it, if a trusted proxy has rewritten it.
pub fn original_target(headers: &HeaderMap) -> Option<&str> {
    str::from_utf8(headers.get_all(&URI).iter().next_back()?.as_bytes()).ok().filter(|target| target.starts_with('/'))
}

/// What the last proxy says of the client's scheme.
pub fn is_https(headers: &HeaderMap) -> Option<bool> {
    items(headers, &PROTO).next_back().map(|scheme| scheme.eq_ignore_ascii_case(b"https"))
}

/// Some origins go by the first of these, and some by the last.
pub fn hosts(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    items(headers, &HOST)
}

fn items<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
    let items = headers.get_all(name).into_iter().flat_map(|value| value.as_bytes().split(|byte| *byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

fn address(item: &[u8]) -> Option<IpAddr> {
    let item = str::from_utf8(item).ok()?;
    let bare = item.strip_prefix('[').and_then(|item| item.strip_suffix(']')).unwrap_or(item);
    let address: IpAddr = bare.parse().or_else(|_| item.parse::<SocketAddr>().map(|address| address.ip())).ok()?;
    Some(address.to_canonical())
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
