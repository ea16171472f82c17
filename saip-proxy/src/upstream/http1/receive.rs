//! Reads an answer from the bytes that have come. Nothing here does I/O.

use std::mem::MaybeUninit;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};
use httparse::{Header, ParserConfig, Status};
use hyper::body::Frame;
use hyper::ext::ReasonPhrase;

use crate::settings::BUFFER_BYTES;
use crate::upstream::error::UpstreamError;
use crate::upstream::headers;

const MAX_FIELDS: usize = 256;
const MALFORMED: UpstreamError = UpstreamError::Protocol("its answer is not HTTP/1.1");

pub struct Head {
    pub response: Response<()>,
    pub framing: Framing,
    pub stays_open: bool,
    /// How long the upstream says that it keeps an idle connection.
    pub keep_alive: Option<Duration>,
}

/// What is left of a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// It is never zero.
    Length(u64),
    UntilClosed,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers,
    Ended,
}

pub enum Step {
    Frame(Frame<Bytes>),
    NeedsMore,
    End,
}

impl Head {
    pub fn is_interim(&self) -> bool {
        self.response.status().is_informational() && self.response.status() != StatusCode::SWITCHING_PROTOCOLS
    }
}

/// Takes a head from the front of `buffer`, if it is all there.
pub fn head(buffer: &mut BytesMut, is_for_head: bool) -> Result<Option<Head>, UpstreamError> {
    if buffer.is_empty() {
        return Ok(None);
    }
    let (mut parsed, mut room) = (httparse::Response::new(&mut []), [const { MaybeUninit::uninit() }; MAX_FIELDS]);
    let mut config = ParserConfig::default();
    config.allow_obsolete_multiline_headers_in_responses(true);
    let Some(len) = whole(config.parse_response_with_uninit_headers(&mut parsed, buffer, &mut room), buffer)? else {
        return Ok(None);
    };

    let status = parsed.code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or(MALFORMED)?;
    let mut response = Response::new(());
    (*response.status_mut(), *response.headers_mut()) = (status, fields(parsed.headers, &buffer[..len])?);
    if let Some(reason) =
        parsed.reason.filter(|reason| !reason.is_empty() && Some(*reason) != status.canonical_reason())
    {
        ReasonPhrase::try_from(reason.as_bytes())
            .into_iter()
            .for_each(|reason| drop(response.extensions_mut().insert(reason)));
    }
    let (fields, is_http11) = (response.headers(), parsed.version == Some(1));
    let has_no_body = is_for_head || status.is_informational() || matches!(status.as_u16(), 204 | 304);
    let (is_coded, length) = (fields.contains_key(header::TRANSFER_ENCODING), length(fields)?);
    let framing = match length {
        _ if has_no_body => Framing::Ended,
        _ if is_coded && is_http11 && headers::is_plainly_framed(fields) => Framing::ChunkSize,
        _ if is_coded => return Err(UpstreamError::Protocol("it used a transfer coding other than chunked")),
        Some(0) => Framing::Ended,
        Some(length) => Framing::Length(length),
        None => Framing::UntilClosed,
    };
    let says = |token| headers::has_token(fields, &header::CONNECTION, token);
    let is_ambiguous = is_coded && length.is_some();
    let stays_open =
        !says("close") && (is_http11 || says("keep-alive")) && framing != Framing::UntilClosed && !is_ambiguous;
    let keep_alive = keep_alive(parsed.headers);
    tidy_length(&mut response, length, parsed.headers);
    buffer.advance(len);
    Ok(Some(Head { response, framing, stays_open, keep_alive }))
}

impl Framing {
    /// Takes the next piece of the body from the front of `buffer`.
    pub fn step(&mut self, buffer: &mut BytesMut) -> Result<Step, UpstreamError> {
        loop {
            let (len, next) = match *self {
                Self::Ended => return Ok(Step::End),
                _ if buffer.is_empty() => return Ok(Step::NeedsMore),
                Self::UntilClosed => return Ok(Step::Frame(Frame::data(buffer.split().freeze()))),
                Self::Length(left) | Self::Chunk(left) => {
                    let data = buffer.split_to(left.min(buffer.len() as u64) as usize).freeze();
                    *self = match (*self, left - data.len() as u64) {
                        (Self::Length(_), 0) => Self::Ended,
                        (Self::Length(_), left) => Self::Length(left),
                        (_, 0) => Self::ChunkEnd,
                        (_, left) => Self::Chunk(left),
                    };
                    return Ok(Step::Frame(Frame::data(data)));
                }
                Self::ChunkSize if !buffer[0].is_ascii_hexdigit() => return Err(MALFORMED),
                Self::ChunkSize => match whole(httparse::parse_chunk_size(buffer), buffer)? {
                    Some((len, size)) => (len, if size == 0 { Self::Trailers } else { Self::Chunk(size) }),
                    None => return Ok(Step::NeedsMore),
                },
                Self::ChunkEnd | Self::Trailers if buffer[..] == *b"\r" => return Ok(Step::NeedsMore),
                Self::ChunkEnd if buffer.starts_with(b"\r\n") => (2, Self::ChunkSize),
                Self::ChunkEnd => return Err(MALFORMED),
                Self::Trailers if buffer.starts_with(b"\r\n") => (2, Self::Ended),
                Self::Trailers => {
                    let mut room = [httparse::EMPTY_HEADER; MAX_FIELDS];
                    let Some((len, parsed)) = whole(httparse::parse_headers(buffer, &mut room), buffer)? else {
                        return Ok(Step::NeedsMore);
                    };
                    let mut trailers = fields(parsed, &buffer[..len])?;
                    headers::remove(&mut trailers, |name| name == header::CONTENT_LENGTH);
                    buffer.advance(len);
                    *self = Self::Ended;
                    return Ok(Step::Frame(Frame::trailers(trailers)));
                }
            };
            buffer.advance(len);
            *self = next;
        }
    }
}

fn whole<T, E>(parsed: Result<Status<T>, E>, buffer: &[u8]) -> Result<Option<T>, UpstreamError> {
    match parsed.map_err(|_| MALFORMED)? {
        Status::Complete(value) => Ok(Some(value)),
        Status::Partial if buffer.len() > BUFFER_BYTES => Err(UpstreamError::Protocol("its head is too large")),
        Status::Partial => Ok(None),
    }
}

/// The values share one copy of `source`, the bytes that they were parsed from.
fn fields(parsed: &[Header<'_>], source: &[u8]) -> Result<HeaderMap, UpstreamError> {
    let (mut fields, copy) = (HeaderMap::with_capacity(parsed.len()), Bytes::copy_from_slice(source));
    for Header { name, value } in parsed {
        let start = value.as_ptr().addr().wrapping_sub(source.as_ptr().addr()).min(source.len() - value.len());
        let unfolded = |_| {
            let line: Vec<_> = value.iter().map(|byte| if b"\r\n".contains(byte) { b' ' } else { *byte }).collect();
            HeaderValue::from_bytes(line.trim_ascii())
        };
        let value = HeaderValue::from_maybe_shared(copy.slice(start..start + value.len())).or_else(unfolded);
        fields.append(HeaderName::from_bytes(name.as_bytes()).map_err(|_| MALFORMED)?, value.map_err(|_| MALFORMED)?);
    }
    Ok(fields)
}

/// For the few fields of a usual answer, this is quicker than a lookup in the map.
fn values<'a>(parsed: &'a [Header<'_>], name: &'static str) -> impl Iterator<Item = &'a [u8]> {
    parsed.iter().filter(move |field| field.name.eq_ignore_ascii_case(name)).map(|field| field.value)
}

fn keep_alive(parsed: &[Header<'_>]) -> Option<Duration> {
    let parameters = values(parsed, "keep-alive").flat_map(|value| value.split(|byte| *byte == b','));
    let seconds = parameters.filter_map(|parameter| {
        let (name, value) = str::from_utf8(parameter).ok()?.split_once('=')?;
        value.trim_matches([' ', '"']).parse::<u32>().ok().filter(|_| name.trim().eq_ignore_ascii_case("timeout"))
    });
    seconds.min().map(|seconds| Duration::from_secs(seconds.into()))
}

/// It may be given more than once, if it is the same each time.
fn length(fields: &HeaderMap) -> Result<Option<u64>, UpstreamError> {
    let number = |digits: &[u8]| str::from_utf8(digits).ok().filter(|text| !text.starts_with('+'))?.parse::<u64>().ok();
    let mut lengths = headers::tokens(fields, &header::CONTENT_LENGTH).map(number);
    match lengths.next() {
        None => Ok(None),
        Some(first @ Some(_)) if lengths.all(|other| other == first) => Ok(first),
        Some(_) => Err(UpstreamError::Protocol("its Content-Length is invalid")),
    }
}

/// HTTP/1 clients put up with a length that is repeated, or that comes with a 204. HTTP/2 clients reset the stream.
fn tidy_length(response: &mut Response<()>, length: Option<u64>, parsed: &[Header<'_>]) {
    let Some(length) = length else { return };
    if response.status() == StatusCode::NO_CONTENT {
        response.headers_mut().remove(header::CONTENT_LENGTH);
    } else if values(parsed, "content-length").enumerate().any(|(line, value)| line > 0 || value.contains(&b',')) {
        response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const ANSWERS: [&str; 5] = [
        "HTTP/1.1 200 OK\r\nContent-Length: 5, 5\r\nX-Empty:\r\nX-Old: a\r\n b\r\n\r\nhello",
        "HTTP/1.1 200 Fine\r\nTransfer-Encoding: chunked\r\n\r\n2;x=y\r\nhe\r\n3\r\nllo\r\n0\r\nDigest: d\r\n\r\n",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nContent-Length: 1\r\n\r\n5\r\nhello\r\n0\r\n\r\n",
        "HTTP/1.0 200 OK\r\n\r\nhello",
        "HTTP/1.1 304 Not Modified\r\nContent-Length: 5\r\nConnection: close\r\n\r\n",
    ];

    /// The headers and whether the connection stays open, the body with its trailers, and the last state.
    type Reading = (Option<(HeaderMap, bool)>, String, Framing);

    fn read(answer: &[u8], piece: usize) -> Result<Reading, String> {
        let (mut buffer, mut found, mut body, mut framing) = (BytesMut::new(), None, String::new(), Framing::Ended);
        for piece in answer.chunks(piece) {
            buffer.extend_from_slice(piece);
            if found.is_none()
                && let Some(head) = head(&mut buffer, false).map_err(|error| error.to_string())?
            {
                (found, framing) = (Some((head.response.headers().clone(), head.stays_open)), head.framing);
            }
            while let Step::Frame(frame) = framing.step(&mut buffer).map_err(|error| error.to_string())? {
                body.extend(frame.data_ref().into_iter().flatten().map(|byte| char::from(*byte)));
                body.extend(frame.trailers_ref().map(|trailers| format!(" {trailers:?}")));
            }
        }
        Ok((found, body, framing))
    }

    #[test]
    fn each_framing_is_read_however_it_is_split() {
        let expected = [
            (true, "hello", Framing::Ended),
            (true, r#"hello {"digest": "d"}"#, Framing::Ended),
            (false, "hello", Framing::Ended),
            (false, "hello", Framing::UntilClosed),
            (false, "", Framing::Ended),
        ];
        for (answer, expected) in ANSWERS.into_iter().zip(expected) {
            for piece in 1..=answer.len() {
                let (head, body, framing) = read(answer.as_bytes(), piece).unwrap();
                assert_eq!((head.unwrap().1, &*body, framing), expected);
            }
        }
        let (fields, _) = read(ANSWERS[0].as_bytes(), 999).unwrap().0.unwrap();
        assert_eq!([&fields["x-empty"], &fields["x-old"]], ["", "a   b"]);
    }

    #[test]
    fn the_upstreams_idle_time_is_read_in_each_spelling() {
        let read = |value| keep_alive(&[Header { name: "Keep-Alive", value: str::as_bytes(value) }]);
        for value in ["timeout=2", "timeout=2, max=100", "max=1,Timeout = \"2\"", "timeout=9, timeout=2"] {
            assert_eq!(read(value), Some(Duration::from_secs(2)), "{value}");
        }
        assert_eq!(["max=2", "timeout=-1", "timeout=99999999999999999999", "300"].map(read), [None; 4]);
    }

    #[test]
    fn an_answer_whose_end_is_in_doubt_is_refused() {
        for rest in [
            "Content-Length: 5\r\nContent-Length: 6\r\n\r\n",
            "Content-Length: +5\r\n\r\n",
            "Content-Length:\r\n\r\n",
            "Content-Length : 5\r\n\r\n",
            "Transfer-Encoding: gzip, chunked\r\n\r\n",
            "Transfer-Encoding: chunked\r\n\r\n\r\n",
            "Transfer-Encoding: chunked\r\n\r\n1\r\nabc",
            "Transfer-Encoding: chunked\r\n\r\n10000000000000000\r\n",
            &format!("X: {}", "x".repeat(BUFFER_BYTES)),
        ] {
            assert!(read(format!("HTTP/1.1 200 OK\r\n{rest}").as_bytes(), 4096).is_err(), "{rest:.60}");
        }
    }

    proptest! {
        #![proptest_config(crate::seed::seeded(10_000))]

        #[test]
        fn a_damaged_answer_is_read_alike_in_any_pieces(
            which in 0..ANSWERS.len(),
            edits in prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![any::<u8>(), prop::sample::select(&b"\r\n :0f"[..])]), 1..3),
            piece in 1..9_usize,
        ) {
            let mut answer = ANSWERS[which].as_bytes().to_vec();
            edits.into_iter().for_each(|(place, byte)| *place.get_mut(&mut answer) = byte);
            prop_assert_eq!(read(&answer, piece), read(&answer, answer.len()));
        }
    }
}
