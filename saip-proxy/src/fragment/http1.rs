//! Follows the requests of an HTTP/1 connection, and notes which have a `#` in their target.
//!
//! It checks nothing. hyper ends the connection at the first malformed request, so the two have to agree only on
//! where valid ones end.

use std::collections::VecDeque;

use memchr::{memchr, memchr_iter, memchr2};

#[derive(Default)]
pub struct Http1Scanner {
    state: State,
    /// Of the request that is being scanned.
    content_length: u64,
    is_chunked: bool,
    /// How many requests have been seen here, and how many hyper has handed over.
    seen: u64,
    taken: u64,
    /// The numbers of the requests with a fragment. They are all in hyper's read buffer, which bounds this.
    with_fragment: VecDeque<u64>,
}

#[derive(Clone, Copy, Default)]
enum State {
    /// With any empty lines before it.
    #[default]
    Method,
    Target,
    LineStart,
    /// What is left to match of a name that decides the framing.
    ContentLengthName(&'static [u8]),
    TransferEncodingName(&'static [u8]),
    ContentLength,
    /// With the header lines after it that say nothing of the framing.
    RestOfLine,
    Body(u64),
    ChunkSize(u64),
    ChunkExtension(u64),
    /// With the line ending after its data.
    Chunk(u64),
    TrailerStart,
    Trailer,
}

impl Http1Scanner {
    /// Whether the next request has a fragment. It must be called once for each request that hyper has parsed.
    pub fn take_next(&mut self) -> bool {
        self.taken += 1;
        self.with_fragment.pop_front_if(|number| *number == self.taken).is_some()
    }

    /// Whether every request that has begun has also ended, with its body.
    pub fn is_between_requests(&self) -> bool {
        matches!(self.state, State::Method | State::Body(0))
    }

    pub fn scan(&mut self, mut bytes: &[u8]) {
        let mut state = self.state;
        while !bytes.is_empty() {
            let Some((len, next)) = self.step(state, bytes) else { break };
            (bytes, state) = (&bytes[len..], next);
        }
        self.state = state;
    }

    /// How many bytes to pass over, and the state after them. `None` if the state lasts to the end of `bytes`.
    fn step(&mut self, state: State, bytes: &[u8]) -> Option<(usize, State)> {
        let byte = bytes[0];
        let after_line = |next| Some((memchr(b'\n', bytes)? + 1, next));
        let skip = |left: u64, unfinished: fn(u64) -> State, next| match left.checked_sub(bytes.len() as u64) {
            Some(left @ 1..) => (bytes.len(), unfinished(left)),
            _ => (left as usize, next),
        };
        Some(match state {
            State::Method => {
                let end = bytes.iter().position(|byte| *byte == b' ')?;
                (self.seen, self.content_length, self.is_chunked) = (self.seen + 1, 0, false);
                (end + 1, State::Target)
            }
            State::Target => match memchr2(b'#', b'\n', bytes)? {
                end if bytes[end] == b'\n' => (end + 1, State::LineStart),
                end => {
                    self.with_fragment.push_back(self.seen);
                    (end + 1, State::RestOfLine)
                }
            },
            State::LineStart => match byte {
                b'c' | b'C' => (1, State::ContentLengthName(b"ontent-length:")),
                b't' | b'T' => (1, State::TransferEncodingName(b"ransfer-encoding:")),
                b'\r' => (1, State::LineStart),
                b'\n' if self.is_chunked => (1, State::ChunkSize(0)),
                b'\n' => (1, State::Body(self.content_length)),
                _ => (1, State::RestOfLine),
            },
            State::ContentLengthName([]) => {
                // If there are several, they are equal.
                self.content_length = 0;
                (0, State::ContentLength)
            }
            State::TransferEncodingName([]) => {
                // Any coding that does not end in `chunked` is refused.
                self.is_chunked = true;
                (0, State::RestOfLine)
            }
            State::ContentLengthName([wanted, rest @ ..]) if byte.eq_ignore_ascii_case(wanted) => {
                (1, State::ContentLengthName(rest))
            }
            State::TransferEncodingName([wanted, rest @ ..]) if byte.eq_ignore_ascii_case(wanted) => {
                (1, State::TransferEncodingName(rest))
            }
            State::ContentLength if b" \t".contains(&byte) => (1, state),
            State::ContentLength if byte.is_ascii_digit() => {
                self.content_length = self.content_length.saturating_mul(10).saturating_add(u64::from(byte - b'0'));
                (1, state)
            }
            State::ContentLengthName(_) | State::TransferEncodingName(_) | State::ContentLength => {
                (0, State::RestOfLine)
            }
            State::RestOfLine => {
                (memchr_iter(b'\n', bytes).find(|end| may_decide_framing(&bytes[end + 1..]))? + 1, State::LineStart)
            }
            State::Body(left) => skip(left, State::Body, State::Method),
            State::ChunkSize(size) => match char::from(byte).to_digit(16) {
                Some(digit) => (1, State::ChunkSize(size.saturating_mul(16).saturating_add(digit.into()))),
                None => (0, State::ChunkExtension(size)),
            },
            State::ChunkExtension(0) | State::Trailer => after_line(State::TrailerStart)?,
            State::ChunkExtension(size) => after_line(State::Chunk(size.saturating_add(2)))?,
            State::Chunk(left) => skip(left, State::Chunk, State::ChunkSize(0)),
            State::TrailerStart => match byte {
                b'\r' => (1, state),
                b'\n' => (1, State::Method),
                _ => (1, State::Trailer),
            },
        })
    }
}

/// Whether a line of a head could be its end, `Content-Length` or `Transfer-Encoding`, by what has come of it.
fn may_decide_framing(line: &[u8]) -> bool {
    match line.first() {
        Some(b'c' | b'C') => line.get("content-length".len()).is_none_or(|byte| *byte == b':'),
        Some(b't' | b'T' | b'\r' | b'\n') | None => true,
        Some(_) => false,
    }
}
