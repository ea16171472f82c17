//! The headers that belong to one hop, and stop here.

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Version, header};

use crate::reserved::HeaderFilter;
use crate::wire::fields;

/// Removes the hop's headers and the reserved ones. Gives the protocol that the client asks to switch to.
pub fn clean_request(head: &mut Parts, filter: HeaderFilter) -> Option<HeaderValue> {
    let headers = &mut head.headers;
    // Most requests have none, and then nothing has to be looked up.
    let unwanted = unwanted(headers, |name| filter.removes(name));
    // A switch to HTTP/2 or TLS would carry further requests past the edge unread.
    let is_http = |protocol: &[u8]| {
        [&b"h2"[..], b"http", b"tls"].iter().any(|start| protocol.to_ascii_lowercase().starts_with(start))
    };
    let may_upgrade = head.version == Version::HTTP_11
        && unwanted.contains(&header::UPGRADE)
        && has_token(headers, &header::CONNECTION, "upgrade");
    let upgrade =
        (may_upgrade && !tokens(headers, &header::UPGRADE).any(is_http)).then(|| headers[header::UPGRADE].clone());
    let takes_trailers = unwanted.contains(&header::TE) && has_token(headers, &header::TE, "trailers");

    remove_with_listed(headers, unwanted);
    if takes_trailers {
        headers.insert(header::TE, HeaderValue::from_static("trailers"));
    }
    upgrade
}

/// HTTP/2 may send each cookie as a field of its own, and HTTP/1 must not.
pub fn join_cookies(headers: &mut HeaderMap) {
    if headers.get_all(header::COOKIE).iter().nth(1).is_some() {
        let crumbs: Vec<_> = headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
        if let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..])) {
            headers.insert(header::COOKIE, joined);
        }
    }
}

/// Removes the hop's headers, and those that `also` picks.
pub fn remove(headers: &mut HeaderMap, also: impl Fn(&HeaderName) -> bool) {
    remove_with_listed(headers, unwanted(headers, also));
}

fn unwanted(headers: &HeaderMap, also: impl Fn(&HeaderName) -> bool) -> Vec<HeaderName> {
    headers.keys().filter(|name| is_hop_by_hop(name) || also(name)).cloned().collect()
}

/// Also removes those that `Connection` lists.
fn remove_with_listed(headers: &mut HeaderMap, mut unwanted: Vec<HeaderName>) {
    if unwanted.is_empty() {
        return;
    }
    if unwanted.contains(&header::TRANSFER_ENCODING) {
        unwanted.push(header::CONTENT_LENGTH);
    }
    let listed = tokens(headers, &header::CONNECTION).filter(|token| !token.eq_ignore_ascii_case(b"keep-alive"));
    unwanted.extend(listed.filter_map(|token| HeaderName::from_bytes(token).ok()).filter(|name| name != header::HOST));
    for name in unwanted {
        headers.remove(name);
    }
}

/// Whether an answer has no transfer coding but `chunked`, the only one that is undone here. A gateway that adds the
/// header to a copy of its own upstream's says that twice, and means it once.
pub fn is_plainly_framed(headers: &HeaderMap) -> bool {
    tokens(headers, &header::TRANSFER_ENCODING).all(|coding| coding.eq_ignore_ascii_case(b"chunked"))
}

/// Some servers answer 411 if a request with such a method comes without a length.
pub fn usually_has_body(method: &Method) -> bool {
    matches!(*method, Method::POST | Method::PUT | Method::PATCH)
}

pub fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(header::CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

pub fn has_token(headers: &HeaderMap, name: &HeaderName, wanted: &str) -> bool {
    tokens(headers, name).any(|token| token.eq_ignore_ascii_case(wanted.as_bytes()))
}

pub fn tokens<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers.get_all(name).into_iter().flat_map(|value| fields::elements(value.as_bytes()))
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(name.as_str(), "connection" | "keep-alive" | "proxy-connection" | "te" | "transfer-encoding" | "upgrade")
}
