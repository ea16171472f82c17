//! Writes the head of an answer.

use http::{Response, StatusCode, header};
use http_body::SizeHint;

use crate::wire::fields::{self, ReasonPhrase};
use crate::wire::output::{Delimiter, Output};

/// What a request says of the form of its answer.
#[derive(Clone, Copy)]
pub struct Asked {
    pub is_http11: bool,
    pub is_head: bool,
    pub stays_open: bool,
}

/// What follows a head.
pub struct Sequel {
    /// `None` if there is no body.
    pub body: Option<Delimiter>,
    pub stays_open: bool,
}

/// An interim response, or a switch of protocols.
pub fn write_informational<B>(output: &mut Output, response: &Response<B>) {
    write_start(output, response, true);
    output.end_head(Delimiter::Length(0));
}

pub fn write_final<B>(output: &mut Output, response: &Response<B>, size: &SizeHint, asked: Asked) -> Sequel {
    write_start(output, response, asked.is_http11);
    let (status, headers) = (response.status(), response.headers());
    let body = match size.exact() {
        _ if asked.is_head || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) => None,
        // An HTTP/2 upstream can send both a length and trailers.
        Some(length) if !(asked.is_http11 && headers.contains_key(header::TRAILER)) => Some(Delimiter::Length(length)),
        _ if asked.is_http11 => Some(Delimiter::Chunks),
        _ => Some(Delimiter::Close),
    };
    let length = match body {
        Some(Delimiter::Length(length)) => Some(length),
        // That of the body which a GET would have had.
        None if status != StatusCode::NO_CONTENT => headers
            .get(header::CONTENT_LENGTH)
            .map_or(size.exact().filter(|length| *length > 0), |length| fields::number(length.as_bytes(), 10)),
        _ => None,
    };
    length.into_iter().for_each(|length| output.write_length(length));
    let stays_open = asked.stays_open && body != Some(Delimiter::Close);
    if !stays_open {
        output.bytes.extend_from_slice(b"Connection: close\r\n");
    } else if !asked.is_http11 {
        output.bytes.extend_from_slice(b"Connection: keep-alive\r\n");
    }
    output.end_head(body.unwrap_or(Delimiter::Length(0)));
    Sequel { body, stays_open }
}

fn write_start<B>(output: &mut Output, response: &Response<B>, is_http11: bool) {
    let (status, extensions) = (response.status(), response.extensions());
    let reason = extensions.get::<ReasonPhrase>().map(|reason| &*reason.0).or(status.canonical_reason());
    let version = if is_http11 { "HTTP/1.1 " } else { "HTTP/1.0 " };
    for part in [version, status.as_str(), " ", reason.unwrap_or_default(), "\r\n"] {
        output.bytes.extend_from_slice(part.as_bytes());
    }
    let is_framing = |name: &_| name == header::CONTENT_LENGTH || name == header::TRANSFER_ENCODING;
    fields::write(&mut output.bytes, response.headers(), extensions.get(), |name| !is_framing(name));
}
