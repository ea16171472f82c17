//! Finds the pieces and the end of an HTTP/1 body among the bytes that have come. Nothing here does I/O.
//!
//! Every line of a request's chunked body must end in CRLF. Servers disagree about a bare CR or LF there, and that is
//! how one request is hidden in another.

use bytes::{Buf, Bytes, BytesMut};
use http::HeaderMap;
use http_body::{Frame, SizeHint};
use httparse::Status;
use memchr::{memchr, memchr_iter, memmem};

use super::fields::{self, Copied};

const MAX_CHUNK_LINE: usize = 4096;
const MAX_TRAILER_BYTES: usize = 64 << 10;
const MAX_TRAILERS: usize = 256;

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

#[derive(Debug, thiserror::Error)]
#[error("the chunks are malformed")]
pub struct BadChunks;

impl Framing {
    pub fn of_length(length: u64) -> Self {
        if length == 0 { Self::Ended } else { Self::Length(length) }
    }

    fn of_chunk(size: u64) -> Self {
        if size == 0 { Self::Trailers } else { Self::Chunk(size) }
    }

    pub fn size_hint(self) -> SizeHint {
        match self {
            Self::Ended => SizeHint::with_exact(0),
            Self::Length(left) => SizeHint::with_exact(left),
            _ => SizeHint::new(),
        }
    }

    /// Takes the next piece of the body from the front of `buffer`.
    pub fn step(&mut self, buffer: &mut BytesMut) -> Result<Step, BadChunks> {
        loop {
            let (len, next) = match *self {
                Self::Ended => return Ok(Step::End),
                _ if buffer.is_empty() => return Ok(Step::NeedsMore),
                Self::UntilClosed => return Ok(Step::Frame(Frame::data(buffer.split().freeze()))),
                Self::Length(left) | Self::Chunk(left) => {
                    let data = buffer.split_to(left.min(buffer.len() as u64) as usize).freeze();
                    *self = match (*self, left - data.len() as u64) {
                        (Self::Length(_), left) => Self::of_length(left),
                        (_, 0) => Self::ChunkEnd,
                        (_, left) => Self::Chunk(left),
                    };
                    return Ok(Step::Frame(Frame::data(data)));
                }
                Self::ChunkSize => match chunk_line(buffer)? {
                    Some((len, size)) => (len, Self::of_chunk(size)),
                    None => return Ok(Step::NeedsMore),
                },
                Self::ChunkEnd | Self::Trailers if buffer[..] == *b"\r" => return Ok(Step::NeedsMore),
                Self::ChunkEnd if buffer.starts_with(b"\r\n") => (2, Self::ChunkSize),
                Self::ChunkEnd => return Err(BadChunks),
                Self::Trailers if buffer.starts_with(b"\r\n") => (2, Self::Ended),
                Self::Trailers => {
                    let Some((len, trailers)) = trailers(buffer)? else { return Ok(Step::NeedsMore) };
                    buffer.advance(len);
                    *self = Self::Ended;
                    return Ok(Step::Frame(Frame::trailers(trailers)));
                }
            };
            buffer.advance(len);
            *self = next;
        }
    }

    /// A step through an answer, whose lines a script may have ended with a bare LF. Such a line sets `is_sloppy`, and
    /// is dropped if it is a trailer.
    pub fn step_leniently(&mut self, buffer: &mut BytesMut, is_sloppy: &mut bool) -> Result<Step, BadChunks> {
        loop {
            if let Ok(step) = self.step(buffer) {
                return Ok(step);
            }
            let end = memchr(b'\n', &buffer[..buffer.len().min(MAX_CHUNK_LINE)]).ok_or(BadChunks)?;
            *self = match (*self, &buffer[..end]) {
                (Self::ChunkSize, line) => Self::of_chunk(chunk_size(line)?),
                (Self::ChunkEnd, []) => Self::ChunkSize,
                (Self::Trailers, []) => Self::Ended,
                (Self::Trailers, line) if !line.ends_with(b"\r") => Self::Trailers,
                _ => return Err(BadChunks),
            };
            buffer.advance(end + 1);
            *is_sloppy = true;
        }
    }
}

/// The length of the line before a chunk, and the chunk's size.
fn chunk_line(bytes: &[u8]) -> Result<Option<(usize, u64)>, BadChunks> {
    let Some(end) = memchr(b'\n', &bytes[..bytes.len().min(MAX_CHUNK_LINE)]) else {
        return if bytes.len() < MAX_CHUNK_LINE && bytes[0].is_ascii_hexdigit() { Ok(None) } else { Err(BadChunks) };
    };
    Ok(Some((end + 1, chunk_size(bytes[..end].strip_suffix(b"\r").ok_or(BadChunks)?)?)))
}

fn chunk_size(line: &[u8]) -> Result<u64, BadChunks> {
    let (digits, rest) = line.split_at(line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count());
    let has_only_extensions = rest.iter().find(|byte| !b" \t".contains(byte)).is_none_or(|byte| *byte == b';');
    fields::number(digits, 16).filter(|_| has_only_extensions && !rest.contains(&b'\r')).ok_or(BadChunks)
}

fn trailers(bytes: &[u8]) -> Result<Option<(usize, HeaderMap)>, BadChunks> {
    let bytes = &bytes[..bytes.len().min(MAX_TRAILER_BYTES)];
    let end = memmem::find(bytes, b"\r\n\r\n").map(|start| start + 4);
    let section = &bytes[..end.unwrap_or(bytes.len())];
    if memchr_iter(b'\n', section).any(|place| !section[..place].ends_with(b"\r")) {
        return Err(BadChunks);
    }
    let Some(end) = end else { return if bytes.len() < MAX_TRAILER_BYTES { Ok(None) } else { Err(BadChunks) } };
    match httparse::parse_headers(section, &mut [httparse::EMPTY_HEADER; MAX_TRAILERS]) {
        Ok(Status::Complete((_, parsed))) => Ok(Some((end, Copied::new(section).to_map(parsed, 0).ok_or(BadChunks)?))),
        _ => Err(BadChunks),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(chunks: &str) -> Result<(Vec<u8>, Framing), BadChunks> {
        let (mut framing, mut buffer, mut body) = (Framing::ChunkSize, BytesMut::from(chunks), Vec::new());
        while let Step::Frame(frame) = framing.step(&mut buffer)? {
            body.extend(frame.data_ref().into_iter().flatten());
        }
        Ok((body, framing))
    }

    #[test]
    fn a_chunk_may_have_padding_and_extensions() {
        for line in ["2", "0002", "2 ", "2\t; a", "2;a=\"b c\";d"] {
            assert_eq!(read(&format!("{line}\r\nhi\r\n0\r\n\r\n")).unwrap(), (b"hi".into(), Framing::Ended), "{line}");
        }
    }

    #[test]
    fn chunks_that_servers_read_differently_are_refused() {
        let long = ["2;", "0\r\nA: "].map(|start| format!("{start}{}", "a".repeat(MAX_TRAILER_BYTES)));
        let short = [
            "2\nhi",
            "2;a\nb\r\nhi",
            "2;a\rb\r\nhi",
            "2\r\nhi\n",
            "2\r\nhiya",
            " 2\r\n",
            "+2\r\n",
            "0x2\r\n",
            "2 2\r\n",
            "\r\n",
            "10000000000000000\r\n",
            "0\r\n\n",
            "0\r\nA: b\n\r\n",
            "0\r\nGET / HTTP/1.1\r\n\r\n",
        ];
        for chunks in short.into_iter().chain(long.iter().map(String::as_str)) {
            assert!(read(chunks).is_err(), "{chunks:.40?}");
        }
    }
}
