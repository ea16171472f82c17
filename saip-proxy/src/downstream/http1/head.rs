//! Reads the head of a request from the bytes that have come (RFC 9112). Nothing here does I/O.

use bytes::{Buf, BytesMut};
use http::request::Parts;
use http::{Method, Request, StatusCode, Version, header};
use httparse::{EMPTY_HEADER, Header, Status};
use memchr::{memchr, memchr_iter, memrchr};

use crate::bad_request::BadRequest;
use crate::settings::Limits;
use crate::target::Target;
use crate::wire::capitals::Spellings;
use crate::wire::fields::{self, Copied};
use crate::wire::framing::Framing;

/// A head with more fields than this is parsed again, with room on the heap.
const USUAL_FIELDS: usize = 32;
/// For the headers that the edge adds.
const SPARE_FIELDS: usize = 6;
const TLS_HANDSHAKE: u8 = 0x16;

const NO_METHOD: BadRequest = BadRequest::malformed("the request does not start with a method");

pub struct Head {
    pub parts: Parts,
    pub target: Target,
    pub framing: Framing,
    /// Whether the client will send another request after this one.
    pub stays_open: bool,
    pub expects_continue: bool,
}

/// Takes heads from the front of a buffer.
#[derive(Default)]
pub struct HeadReader {
    /// How much of the buffer is known to hold no end of a head.
    searched: usize,
}

struct RequestLine<'a> {
    method: Method,
    target: &'a [u8],
    version: Version,
}

impl HeadReader {
    /// `None` until the head is all there.
    pub fn read(&mut self, buffer: &mut BytesMut, limits: &Limits) -> Result<Option<Head>, BadRequest> {
        // Empty lines before a request are ignored.
        while let Some(ending) = [&b"\n"[..], b"\r\n"].into_iter().find(|ending| buffer.starts_with(ending)) {
            buffer.advance(ending.len());
            self.searched = 0;
        }
        let (bytes, is_full) = (&buffer[..buffer.len().min(limits.header_bytes)], buffer.len() >= limits.header_bytes);
        // A head that trickles in is not parsed again for each byte.
        let is_new = self.searched < 2 || has_empty_line(&bytes[self.searched - 2..]);
        self.searched = bytes.len();
        match if is_new || is_full { parse(bytes, limits.header_count)? } else { None } {
            Some((head, len)) => {
                buffer.advance(len);
                self.searched = 0;
                Ok(Some(head))
            }
            None if !is_full => Ok(None),
            None if bytes.contains(&b'\n') => Err(BadRequest::TOO_LARGE),
            None => Err(BadRequest::too_large("the request's target is too long (limits.header_bytes)")),
        }
    }
}

fn has_empty_line(bytes: &[u8]) -> bool {
    memchr_iter(b'\n', bytes).any(|end| matches!(bytes[end + 1..], [b'\n', ..] | [b'\r', b'\n', ..]))
}

fn parse(bytes: &[u8], max_fields: usize) -> Result<Option<(Head, usize)>, BadRequest> {
    let Some(line_end) = memchr(b'\n', bytes) else {
        // What is not HTTP may never send a line ending.
        let start = bytes.split(|byte| *byte == b' ').next().filter(|_| !matches!(bytes, b"" | b"\r"));
        return start.map(method).transpose().map(|_| None);
    };
    let line = request_line(bytes[..line_end].strip_suffix(b"\r").unwrap_or(&bytes[..line_end]))?;
    let (rest, mut usual_room, mut room) = (&bytes[line_end + 1..], [EMPTY_HEADER; USUAL_FIELDS], Vec::new());
    let parsed = match httparse::parse_headers(rest, &mut usual_room[..max_fields.min(USUAL_FIELDS)]) {
        Err(httparse::Error::TooManyHeaders) => {
            room.resize(max_fields, EMPTY_HEADER);
            httparse::parse_headers(rest, &mut room)
        }
        parsed => parsed,
    };
    let Status::Complete((len, parsed)) = parsed.map_err(field_error)? else { return Ok(None) };
    let source = &bytes[..line_end + 1 + len];
    Ok(Some((assemble(line, parsed, &Copied::new(source))?, source.len())))
}

fn request_line(line: &[u8]) -> Result<RequestLine<'_>, BadRequest> {
    let (name, rest) = line.split_at(line.iter().position(|byte| *byte == b' ').unwrap_or(line.len()));
    let method = method(name)?;
    let (target, version) = rest.split_at(memrchr(b' ', rest).unwrap_or(0));
    let version = match version {
        b" HTTP/1.1" => Version::HTTP_11,
        b" HTTP/1.0" => Version::HTTP_10,
        _ => return Err(BadRequest::malformed("the request line does not end in HTTP/1.1 or HTTP/1.0")),
    };
    let mut target = target;
    while let [b' ', inner @ ..] | [inner @ .., b' '] = target {
        target = inner;
    }
    if target.is_empty() {
        return Err(BadRequest::malformed("the request line has no target"));
    }
    Ok(RequestLine { method, target, version })
}

fn method(name: &[u8]) -> Result<Method, BadRequest> {
    Method::from_bytes(name).map_err(|_| match name.first() {
        Some(&TLS_HANDSHAKE) => BadRequest::malformed("this port speaks plain HTTP, and the client has used TLS"),
        _ => NO_METHOD,
    })
}

fn field_error(error: httparse::Error) -> BadRequest {
    match error {
        httparse::Error::TooManyHeaders => BadRequest::TOO_MANY_HEADERS,
        httparse::Error::HeaderName => {
            BadRequest::malformed("a header line has no colon, starts with a space, or has an invalid name")
        }
        httparse::Error::HeaderValue => BadRequest::malformed("a header's value has a control character"),
        _ => BadRequest::malformed("a header line has a carriage return with no line feed"),
    }
}

fn assemble(line: RequestLine<'_>, parsed: &[Header<'_>], source: &Copied<'_>) -> Result<Head, BadRequest> {
    let (mut parts, ()) = Request::new(()).into_parts();
    (parts.method, parts.version) = (line.method, line.version);
    parts.headers = source.to_map(parsed, SPARE_FIELDS).ok_or(field_error(httparse::Error::HeaderName))?;
    Spellings::note(parsed, &mut parts.extensions);

    let is_http11 = line.version == Version::HTTP_11;
    let says = |name, token: &[u8]| {
        fields::values(parsed, name).flat_map(fields::elements).any(|said| said.eq_ignore_ascii_case(token))
    };
    let (is_chunked, length) = (is_chunked(parsed, is_http11)?, length(parsed)?);
    let framing = if is_chunked { Framing::ChunkSize } else { Framing::of_length(length.unwrap_or(0)) };
    // A proxy in front may have gone by the length, and then what follows is not what that takes it for.
    let is_ambiguous = is_chunked && length.is_some();
    if is_ambiguous {
        parts.headers.remove(header::CONTENT_LENGTH);
    }
    let stays_open = !says("connection", b"close") && (is_http11 || says("connection", b"keep-alive")) && !is_ambiguous;
    let expects_continue = framing != Framing::Ended && is_http11 && says("expect", b"100-continue");
    Ok(Head { parts, target: Target::new(source.slice(line.target)), framing, stays_open, expects_continue })
}

fn is_chunked(parsed: &[Header<'_>], is_http11: bool) -> Result<bool, BadRequest> {
    let codings = || fields::values(parsed, "transfer-encoding").flat_map(fields::elements);
    match codings().last() {
        None => Ok(false),
        Some(_) if !is_http11 => Err(BadRequest::malformed("an HTTP/1.0 request cannot have a Transfer-Encoding")),
        Some(last) if !last.eq_ignore_ascii_case(b"chunked") => {
            Err(BadRequest::malformed("Transfer-Encoding does not end in chunked"))
        }
        Some(_) if codings().count() > 1 => {
            Err(BadRequest { status: StatusCode::NOT_IMPLEMENTED, cause: "the only transfer coding here is chunked" })
        }
        Some(_) => Ok(true),
    }
}

/// It may be given more than once, if it is the same each time.
fn length(parsed: &[Header<'_>]) -> Result<Option<u64>, BadRequest> {
    fields::one_length(fields::values(parsed, "content-length"))
        .ok_or(BadRequest::malformed("Content-Length is not one number"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: Limits = Limits { connections: 1, header_bytes: 400, header_count: 40 };

    fn read(bytes: &str, piece: usize) -> Result<Option<Head>, BadRequest> {
        let (mut reader, mut buffer) = (HeadReader::default(), BytesMut::new());
        let mut pieces = bytes.as_bytes().chunks(piece);
        let read = pieces.find_map(|piece| {
            buffer.extend_from_slice(piece);
            reader.read(&mut buffer, &LIMITS).transpose()
        });
        read.transpose()
    }

    #[test]
    fn a_head_is_read_however_it_is_split() {
        for (head, framing, stays_open) in [
            ("GET /a HTTP/1.1\r\n\r\n", Framing::Ended, true),
            ("\r\n\nGET  /a  HTTP/1.0\n\n", Framing::Ended, false),
            ("GET /a HTTP/1.0\r\nConnection: TE, Keep-Alive\r\n\n", Framing::Ended, true),
            ("PUT /a HTTP/1.1\r\nContent-Length: 02\r\ncontent-length:2\r\n\r\n", Framing::Length(2), true),
            ("PUT /a HTTP/1.1\r\nTransfer-Encoding: Chunked\r\nConnection: close\r\n\r\n", Framing::ChunkSize, false),
            ("PUT /a HTTP/1.1\r\nTransfer-Encoding: chunked\r\nContent-Length: 2\r\n\r\n", Framing::ChunkSize, false),
            (&format!("GET /a HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(40)), Framing::Ended, true),
        ] {
            for piece in 1..=head.len() {
                let read = read(head, piece).unwrap().unwrap();
                assert_eq!(
                    (read.target.as_str(), read.framing, read.stays_open),
                    ("/a", framing, stays_open),
                    "{head:?}"
                );
            }
        }
    }

    #[test]
    fn a_head_may_be_exactly_as_large_as_the_limit() {
        let head = |len: usize| format!("GET / HTTP/1.1\r\nA: {}\r\n\r\n", "b".repeat(len - 23));
        for piece in [1, 7, 999] {
            assert!(read(&head(400), piece).unwrap().is_some());
            assert_eq!(read(&head(401), piece).err(), Some(BadRequest::TOO_LARGE));
        }
    }
}
