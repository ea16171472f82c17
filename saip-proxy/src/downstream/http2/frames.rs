//! Finds the header blocks among the frames of an HTTP/2 connection (RFC 9113, sections 4.1, 6.2 and 6.10).

use std::borrow::Cow;
use std::collections::VecDeque;

use bytes::Bytes;

use super::hpack::{Mended, PathFinder};

const PREFACE_LEN: usize = 24;
const FRAME_HEADER_LEN: usize = 9;
const PRIORITY_LEN: usize = 5;
/// The protocol's default, which is not raised here.
const MAX_FRAME_LEN: usize = 16 << 10;
/// The most that the paths of streams which h2 has not handed over may add up to.
const MAX_SET_ASIDE: usize = 1 << 20;

const HEADERS: u8 = 1;
const PUSH_PROMISE: u8 = 5;
const CONTINUATION: u8 = 9;
const END_STREAM: u8 = 0x01;
const END_HEADERS: u8 = 0x04;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;

pub struct FrameScanner {
    /// What is left of a frame that is of no interest.
    skip_left: usize,
    max_block_len: usize,
    finder: PathFinder,
    /// The highest that has had a header block.
    last_stream: u32,
    /// The paths that h2 has not seen, by stream, and what they count for.
    set_aside: VecDeque<(u32, Bytes)>,
    set_aside_len: usize,
    error: Option<&'static str>,
}

/// How far a scan has got. The bytes after `consumed` are the start of something, and must be scanned again with more.
pub struct Progress {
    /// This many go to h2 as they are.
    pub unchanged: usize,
    /// Goes to h2 in place of those from `unchanged` to `consumed`.
    pub replacement: Vec<u8>,
    pub consumed: usize,
}

#[derive(Clone, Copy)]
struct FrameHeader {
    len: usize,
    kind: u8,
    flags: u8,
    stream: u32,
}

/// What the next bytes are.
enum Next {
    Incomplete,
    Unchanged(usize),
    Replaced(usize, Vec<u8>),
}

impl FrameScanner {
    pub fn new(max_block_len: usize) -> Self {
        let (finder, set_aside) = Default::default();
        Self { skip_left: PREFACE_LEN, max_block_len, finder, last_stream: 0, set_aside, set_aside_len: 0, error: None }
    }

    /// The stream's path, if h2 has a stand-in for it. Streams must be asked for in order.
    ///
    /// After a protocol error the bytes go to h2 unread, so that it answers the error. It may survive that, but none of
    /// its paths can be believed any more, and this fails.
    pub fn take_path(&mut self, stream: u32) -> Result<Option<Bytes>, &'static str> {
        let mut found = None;
        while let Some((owner, path)) = self.set_aside.pop_front_if(|(owner, _)| *owner <= stream) {
            self.set_aside_len -= weight(&path);
            found = found.or((owner == stream).then_some(path));
        }
        self.error.map_or(Ok(found), Err)
    }

    pub fn scan(&mut self, bytes: &[u8]) -> Progress {
        let mut progress = Progress { unchanged: 0, replacement: Vec::new(), consumed: 0 };
        while let rest @ [_, ..] = &bytes[progress.consumed..] {
            let next = self.error.map_or_else(|| self.next(rest), Err).unwrap_or_else(|error| {
                self.error = Some(error);
                Next::Unchanged(rest.len())
            });
            match next {
                Next::Incomplete => break,
                Next::Unchanged(len) if progress.replacement.is_empty() => {
                    (progress.unchanged, progress.consumed) = (progress.consumed + len, progress.consumed + len);
                }
                Next::Unchanged(len) => {
                    progress.replacement.extend_from_slice(&rest[..len]);
                    progress.consumed += len;
                }
                Next::Replaced(len, frames) => {
                    progress.replacement.extend(frames);
                    progress.consumed += len;
                }
            }
        }
        progress
    }

    fn next(&mut self, bytes: &[u8]) -> Result<Next, &'static str> {
        if self.skip_left == 0 {
            let Some(header) = FrameHeader::read(bytes) else { return Ok(Next::Incomplete) };
            match header.kind {
                HEADERS => return self.header_block(header, bytes),
                PUSH_PROMISE | CONTINUATION => return Err("a header block does not start with HEADERS"),
                _ => self.skip_left = FRAME_HEADER_LEN + header.len,
            }
        }
        let len = self.skip_left.min(bytes.len());
        self.skip_left -= len;
        Ok(Next::Unchanged(len))
    }

    fn header_block(&mut self, first: FrameHeader, bytes: &[u8]) -> Result<Next, &'static str> {
        let Some(len) = self.frames_len(first, bytes)? else { return Ok(Next::Incomplete) };
        let (payload, mut rest) = bytes[FRAME_HEADER_LEN..len].split_at(first.len);
        let mut block = Cow::from(first.block_in(payload)?);
        while let Some(next) = FrameHeader::read(rest) {
            let payload;
            (payload, rest) = rest[FRAME_HEADER_LEN..].split_at(next.len);
            block.to_mut().extend_from_slice(payload);
        }
        let opens_stream = first.stream > self.last_stream;
        self.last_stream = self.last_stream.max(first.stream);
        let Some(Mended { path, block }) = self.finder.scan(&block)? else { return Ok(Next::Unchanged(len)) };
        // h2 may survive this, and the path must not go to another block's request.
        if !opens_stream {
            return Err("a path comes in trailers, or in a stream that is out of order");
        }
        self.set_aside_len += weight(&path);
        if self.set_aside_len > MAX_SET_ASIDE {
            return Err("too many streams with unusual paths have been refused");
        }
        self.set_aside.push_back((first.stream, path));
        Ok(Next::Replaced(len, first.frames_for(&block)))
    }

    /// How many bytes a block's frames take, once they have all come.
    fn frames_len(&self, first: FrameHeader, bytes: &[u8]) -> Result<Option<usize>, &'static str> {
        let (mut header, mut len) = (first, 0);
        // h2 takes a little more than the fewest frames that its limit needs.
        for _ in 0..8 + 2 * self.max_block_len / MAX_FRAME_LEN {
            len += FRAME_HEADER_LEN + header.len;
            if header.len > MAX_FRAME_LEN || len > self.max_block_len {
                break;
            }
            let Some(rest) = bytes.get(len..) else { return Ok(None) };
            if header.flags & END_HEADERS != 0 {
                return Ok(Some(len));
            }
            header = match FrameHeader::read(rest) {
                Some(next) if (next.kind, next.stream) == (CONTINUATION, first.stream) => next,
                Some(_) => return Err("a header block is interrupted"),
                None => return Ok(None),
            };
        }
        Err("a header block is too large")
    }
}

/// What a path that is set aside counts for.
fn weight(path: &Bytes) -> usize {
    path.len() + size_of::<(u32, Bytes)>()
}

impl FrameHeader {
    fn read(bytes: &[u8]) -> Option<Self> {
        let [high, middle, low, kind, flags, stream @ ..] = *bytes.first_chunk::<FRAME_HEADER_LEN>()?;
        Some(Self { len: u32::from_be_bytes([0, high, middle, low]) as usize, kind, flags, stream: stream_id(stream) })
    }

    /// A HEADERS frame's payload, without its padding and priority.
    fn block_in(self, mut payload: &[u8]) -> Result<&[u8], &'static str> {
        const SHORT: &str = "a HEADERS frame is too short";
        let padding = if self.flags & PADDED == 0 { 0 } else { *payload.split_off_first().ok_or(SHORT)? };
        if self.flags & PRIORITY != 0 {
            let ([parent @ .., _], rest) = payload.split_first_chunk::<PRIORITY_LEN>().ok_or(SHORT)?;
            // h2 then skips the block, and its table with that.
            if stream_id(*parent) == self.stream {
                return Err("a stream depends on itself");
            }
            payload = rest;
        }
        Ok(&payload[..payload.len().checked_sub(padding.into()).ok_or(SHORT)?])
    }

    /// The frames of another block for this stream. They have no priority, which h2 ignores.
    fn frames_for(self, block: &[u8]) -> Vec<u8> {
        let (mut frames, last) = (Vec::new(), block.len().div_ceil(MAX_FRAME_LEN) - 1);
        for (number, payload) in block.chunks(MAX_FRAME_LEN).enumerate() {
            let (kind, flags) = if number == 0 { (HEADERS, self.flags & END_STREAM) } else { (CONTINUATION, 0) };
            frames.extend_from_slice(&(payload.len() as u32).to_be_bytes()[1..]);
            frames.extend([kind, flags | if number == last { END_HEADERS } else { 0 }]);
            frames.extend(self.stream.to_be_bytes());
            frames.extend_from_slice(payload);
        }
        frames
    }
}

fn stream_id(bytes: [u8; 4]) -> u32 {
    u32::from_be_bytes(bytes) & !(1 << 31)
}
