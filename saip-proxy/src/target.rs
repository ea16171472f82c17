//! Checks a request's head, and finds its host and target.

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, StatusCode, Version, header};

use crate::upstream::headers::{is_plainly_framed, join_cookies};

/// Why a request is refused before the handler sees it.
#[derive(Clone, Copy, Debug)]
pub struct BadRequest {
    pub status: StatusCode,
    pub cause: &'static str,
}

/// Gives the path and query as sent, and leaves the request's one host in `Host`. Refuses whatever
/// the edge and the upstream could read differently.
pub fn validate_head(
    head: &mut Parts,
    max_headers: usize,
    has_body: bool,
    has_fragment: bool,
) -> Result<PathAndQuery, BadRequest> {
    let bad = |cause| BadRequest { status: StatusCode::BAD_REQUEST, cause };
    if head.method == Method::CONNECT {
        return Err(BadRequest {
            status: StatusCode::NOT_IMPLEMENTED,
            cause: "this is a reverse proxy, and makes no tunnel for CONNECT",
        });
    }
    if head.version == Version::HTTP_2 {
        join_cookies(&mut head.headers);
    }
    if head.headers.len() > max_headers {
        return Err(BadRequest {
            status: StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            cause: "the request has too many headers",
        });
    }
    if has_body && !is_plainly_framed(&head.headers) {
        return Err(BadRequest {
            status: StatusCode::NOT_IMPLEMENTED,
            cause: "the only transfer coding here is chunked",
        });
    }
    if has_fragment {
        return Err(bad("the target has a fragment; leave it out, or write a literal # as %23"));
    }
    match (head.uri.authority(), head.headers.get_all(header::HOST).iter().count()) {
        (_, 2..) => return Err(bad("the request has more than one Host header")),
        (Some(authority), _) => {
            let host = HeaderValue::from_str(authority.as_str()).ok().filter(|_| !authority.as_str().contains('@'));
            head.headers.insert(header::HOST, host.ok_or(bad("the target's host is invalid"))?);
        }
        (None, 0) if head.version != Version::HTTP_10 => return Err(bad("the request has no Host header")),
        (None, _) => {}
    }
    match head.uri.path_and_query() {
        Some(target) if target.as_str().starts_with('?') => {
            format!("/{}", target.as_str()).try_into().map_err(|_| bad("the target is too long"))
        }
        Some(target) => Ok(target.clone()),
        None => Err(bad("the target has no path")),
    }
}
