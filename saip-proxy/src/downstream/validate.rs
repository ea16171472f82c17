//! Checks a request's head, and finds its host and target.

use bytes::Bytes;
use http::request::Parts;
use http::uri::{Authority, Scheme};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version, header};

use crate::bad_request::BadRequest;
use crate::settings::Limits;
use crate::target::Target;
use crate::upstream::headers::join_cookies;

/// The most that the `http` crate takes.
const MAX_TARGET_LEN: usize = u16::MAX as usize - 1;

/// Leaves the path and query as sent in `target`, and the request's one host in `Host`. Refuses whatever the edge and
/// the upstream could read differently.
pub fn validate_head(head: &mut Parts, target: &mut Target, limits: &Limits) -> Result<(), BadRequest> {
    if head.method == Method::CONNECT {
        return Err(BadRequest {
            status: StatusCode::NOT_IMPLEMENTED,
            cause: "this is a reverse proxy, and makes no tunnel for CONNECT",
        });
    }
    if head.version == Version::HTTP_2 {
        fit_as_http1(&mut head.headers, target, limits)?;
    }
    let mut authority = None;
    if target.is_raw() || target.as_bytes().starts_with(b"?") {
        authority = split_raw(target, head.version)?;
    }
    match (authority.as_ref().or(head.uri.authority()), head.headers.get_all(header::HOST).iter().count()) {
        (_, 2..) => Err(BadRequest::malformed("the request has more than one Host header")),
        (Some(authority), _) => {
            let host = HeaderValue::from_str(authority.as_str()).ok().filter(|_| !authority.as_str().contains('@'));
            head.headers.insert(header::HOST, host.ok_or(BAD_HOST)?);
            Ok(())
        }
        (None, 0) if head.version != Version::HTTP_10 => Err(BadRequest::malformed("the request has no Host header")),
        (None, _) => Ok(()),
    }
}

const BAD_HOST: BadRequest = BadRequest::malformed("the target's host is invalid");

/// Holds an HTTP/2 request to the limits that it would meet as HTTP/1.
fn fit_as_http1(headers: &mut HeaderMap, target: &Target, limits: &Limits) -> Result<(), BadRequest> {
    // A map that is full cannot be changed.
    if headers.keys_len() <= limits.header_count {
        join_cookies(headers);
    }
    if headers.len() > limits.header_count {
        return Err(BadRequest::TOO_MANY_HEADERS);
    }
    let lines = headers.iter().map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    if lines.sum::<usize>() + target.as_bytes().len() > limits.header_bytes {
        return Err(BadRequest::TOO_LARGE);
    }
    Ok(())
}

/// Checks a target that is not a plain path, and takes the host off a whole URL.
fn split_raw(target: &mut Target, version: Version) -> Result<Option<Authority>, BadRequest> {
    let mut rest = target.as_bytes();
    if rest.len() >= MAX_TARGET_LEN {
        return Err(BadRequest { status: StatusCode::URI_TOO_LONG, cause: "the target is longer than 64 KiB" });
    }
    if rest.iter().any(|byte| byte.is_ascii_control() || *byte == b' ') {
        return Err(BadRequest::malformed("the target has a space or a control character; percent-encode it"));
    }
    if rest.contains(&b'#') {
        return Err(BadRequest::malformed("the target has a fragment; leave it out, or write a literal # as %23"));
    }
    let mut authority = None;
    if !matches!(rest.first(), Some(b'/' | b'?')) {
        let is_url = |end: &usize| version != Version::HTTP_2 && *end > 0 && Scheme::try_from(&rest[..*end]).is_ok();
        let scheme_end = memchr::memmem::find(rest, b"://").filter(is_url);
        let url = &rest[scheme_end.ok_or(BadRequest::malformed("the target is not a path that starts with /"))? + 3..];
        let host;
        (host, rest) = url.split_at(memchr::memchr2(b'/', b'?', url).unwrap_or(url.len()));
        authority = Some(Authority::try_from(host).map_err(|_| BAD_HOST)?);
    }
    let slash: &[u8] = if rest.starts_with(b"/") { b"" } else { b"/" };
    *target = Target::new(Bytes::from([slash, rest].concat()));
    Ok(authority)
}
