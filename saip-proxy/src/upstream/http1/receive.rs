//! Reads the head of an answer from the bytes that have come. Nothing here does I/O.

use std::mem::MaybeUninit;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use http::{Response, StatusCode, header};
use httparse::{Error, Header, ParserConfig, Status};

use super::mend;
use crate::settings::BUFFER_BYTES;
use crate::upstream::error::UpstreamError;
use crate::upstream::headers;
use crate::wire::capitals::Spellings;
use crate::wire::fields::{self, Copied, ReasonPhrase, values};
use crate::wire::framing::Framing;

const MAX_FIELDS: usize = 256;
const MALFORMED: UpstreamError = UpstreamError::Protocol("its answer is not HTTP/1.1");
const BAD_FIELD: &str = "a line of its head is malformed";

pub struct Head {
    pub response: Response<()>,
    pub framing: Framing,
    pub stays_open: bool,
    /// How long the upstream says that it keeps an idle connection.
    pub keep_alive: Option<Duration>,
}

impl Head {
    pub fn is_interim(&self) -> bool {
        self.response.status().is_informational() && self.response.status() != StatusCode::SWITCHING_PROTOCOLS
    }
}

/// Takes a head from the front of `buffer`, if it is all there.
pub fn head(buffer: &mut BytesMut, is_for_head: bool) -> Result<Option<Head>, UpstreamError> {
    let read = match parse(buffer, is_for_head) {
        // The upstream may mean something else by such a head, so what follows its answer is not trusted.
        Err(UpstreamError::Protocol(BAD_FIELD)) if mend::head(buffer)? => {
            parse(buffer, is_for_head)?.map(|head| Head { stays_open: false, ..head })
        }
        Err(UpstreamError::Protocol(BAD_FIELD)) => None,
        read => read?,
    };
    match read {
        None if buffer.len() > BUFFER_BYTES => Err(UpstreamError::Protocol("its head is too large")),
        read => Ok(read),
    }
}

fn parse(buffer: &mut BytesMut, is_for_head: bool) -> Result<Option<Head>, UpstreamError> {
    if buffer.is_empty() {
        return Ok(None);
    }
    let (mut parsed, mut room) = (httparse::Response::new(&mut []), [const { MaybeUninit::uninit() }; MAX_FIELDS]);
    let mut config = ParserConfig::default();
    config
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_multiple_spaces_in_response_status_delimiters(true);
    let len = match config.parse_response_with_uninit_headers(&mut parsed, buffer, &mut room) {
        Ok(Status::Complete(len)) => len,
        Ok(Status::Partial) => return Ok(None),
        Err(Error::HeaderName | Error::HeaderValue | Error::NewLine) if parsed.reason.is_some() => {
            return Err(UpstreamError::Protocol(BAD_FIELD));
        }
        Err(Error::Status) if parsed.code.is_some() => return Err(UpstreamError::Protocol(BAD_FIELD)),
        Err(Error::TooManyHeaders) => return Err(UpstreamError::Protocol("it has more than 256 headers")),
        Err(_) => return Err(MALFORMED),
    };

    let status = parsed.code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or(MALFORMED)?;
    let mut response = Response::new(());
    *response.status_mut() = status;
    *response.headers_mut() = Copied::new(&buffer[..len]).to_map(parsed.headers, 0).ok_or(MALFORMED)?;
    Spellings::note(parsed.headers, response.extensions_mut());
    if let Some(reason) =
        parsed.reason.filter(|reason| !reason.is_empty() && Some(*reason) != status.canonical_reason())
    {
        response.extensions_mut().insert(ReasonPhrase(reason.into()));
    }
    let (fields, is_http11) = (response.headers(), parsed.version == Some(1));
    let has_no_body = is_for_head || status.is_informational() || matches!(status.as_u16(), 204 | 304);
    // Old servers say `identity` for no coding at all.
    let is_coded = values(parsed.headers, "transfer-encoding").any(|coding| !coding.eq_ignore_ascii_case(b"identity"));
    let length = fields::one_length(values(parsed.headers, "content-length").flat_map(fields::elements))
        .ok_or(UpstreamError::Protocol("its Content-Length is invalid"))?;
    let framing = match length {
        _ if has_no_body => Framing::Ended,
        _ if is_coded && headers::is_plainly_framed(fields) => Framing::ChunkSize,
        _ if is_coded => return Err(UpstreamError::Protocol("it used a transfer coding other than chunked")),
        Some(length) => Framing::of_length(length),
        None => Framing::UntilClosed,
    };
    let says = |token| headers::has_token(fields, &header::CONNECTION, token);
    let is_repeated = || headers::tokens(fields, &header::TRANSFER_ENCODING).count() > 1;
    let is_ambiguous = is_coded && (length.is_some() || !is_http11 || is_repeated());
    let stays_open =
        !says("close") && (is_http11 || says("keep-alive")) && framing != Framing::UntilClosed && !is_ambiguous;
    let keep_alive = keep_alive(parsed.headers);
    tidy_length(&mut response, length, parsed.headers);
    buffer.advance(len);
    Ok(Some(Head { response, framing, stays_open, keep_alive }))
}

fn keep_alive(parsed: &[Header<'_>]) -> Option<Duration> {
    let parameters = values(parsed, "keep-alive").flat_map(fields::elements);
    let seconds = parameters.filter_map(|parameter| {
        let (name, value) = str::from_utf8(parameter).ok()?.split_once('=')?;
        value.trim_matches([' ', '"']).parse::<u32>().ok().filter(|_| name.trim().eq_ignore_ascii_case("timeout"))
    });
    seconds.min().map(|seconds| Duration::from_secs(seconds.into()))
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
    use http::HeaderMap;
    use proptest::prelude::*;

    use super::*;
    use crate::wire::framing::Step;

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
