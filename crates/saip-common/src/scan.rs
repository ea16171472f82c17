//! Reads an HTTP/1 request head from one TCP segment: where the request ends, and which id it claims.
//!
//! The scanner validates nothing. Its contract is narrower: whenever the daemon accepts a request
//! and its `SAIP` header, the scanner has either found the same end and the same id, or given up.
//! What it makes of a malformed request does not matter, because the daemon refuses that anyway.

use crate::subject::{Fields, MAX_ID_LEN, Secret, absorb};
pub use crate::window::WINDOW_LEN;
use crate::window::{Literal, Search, Window, mark};

/// More steps than any search of a window takes.
pub const MAX_STEPS: u32 = WINDOW_LEN as u32;

/// A way to loop. The kernel's verifier accepts long loops only through `bpf_loop`.
pub trait Repeat {
    /// Calls `step` until it returns false, at most [`MAX_STEPS`] times.
    fn repeat(step: impl FnMut() -> bool);
}

/// An ordinary loop, for user space.
pub struct PlainLoop;

impl Repeat for PlainLoop {
    fn repeat(mut step: impl FnMut() -> bool) {
        let _ = (0..MAX_STEPS).all(|_| step());
    }
}

/// Where a request ends, as an offset from its first byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// Head and body end here, and the next request starts here.
    Exactly(u32),
    /// The head ends here. What follows is chunked, another protocol, or of a length not understood.
    AtLeast(u32),
}

/// A segment and the state of its scan.
///
/// The state lives here, in map memory, because the verifier does not track values there and so
/// checks each loop's body once.
#[repr(C)]
pub struct Scanner {
    window: Window,
    len: u64,
    position: u64,
    head: Head,
    id: Id,
    fields: Fields,
}

/// Positions found in the head. Zero is "not found", since the request line starts there.
#[derive(Default)]
#[repr(C)]
struct Head {
    first_line_end: u64,
    end: u64,
    saip_value: u64,
    length_value: u64,
    open_ended: u64,
}

#[derive(Default)]
#[repr(C)]
struct Id {
    quotes_seen: u64,
    start: u64,
    end: u64,
    last_dot: u64,
    dot_before: u64,
}

impl Default for Scanner {
    fn default() -> Self {
        Self {
            window: Window::EMPTY,
            len: 0,
            position: 0,
            head: Head::default(),
            id: Id::default(),
            fields: Fields::default(),
        }
    }
}

impl Scanner {
    /// Where the kernel copies a segment's first [`WINDOW_LEN`] bytes, before [`Self::read_head`].
    #[inline(always)]
    pub fn buffer(&mut self) -> *mut u8 {
        self.window.0.as_mut_ptr().cast()
    }

    /// Copies a segment in, as the kernel does through [`Self::buffer`].
    pub fn fill(&mut self, segment: &[u8]) {
        for (word, chunk) in self.window.0.iter_mut().zip(segment.chunks(8)) {
            let mut bytes = word.to_ne_bytes();
            bytes[..chunk.len()].copy_from_slice(chunk);
            *word = u64::from_ne_bytes(bytes);
        }
    }

    /// Reads the request that starts a segment of `len` bytes. `None` unless its whole head is there.
    #[inline(always)]
    pub fn read_head<R: Repeat>(&mut self, len: u32) -> Option<Extent> {
        self.len = u64::from(len).min(WINDOW_LEN as u64);
        self.position = 0;
        self.head = Head::default();
        R::repeat(|| self.next_line());

        let version = self.window.load(self.head.first_line_end.wrapping_sub(9));
        let is_http1 = self.head.first_line_end > 9 && const { Literal::exact(b"HTTP/1.") }.starts(version);
        if !is_http1 || self.head.end == 0 || self.head.end > self.len {
            return None;
        }
        let head_len = self.head.end as u32;
        Some(match self.body_len() {
            Some(body_len) => Extent::Exactly(head_len + body_len),
            None => Extent::AtLeast(head_len),
        })
    }

    /// The hashed fields of the id that the request claims, after [`Self::read_head`] has read it.
    #[inline(always)]
    pub fn read_subject<R: Repeat>(&mut self, secret: &Secret) -> Option<&Fields> {
        if self.head.saip_value == 0 {
            return None;
        }
        self.position = self.head.saip_value;
        self.id = Id::default();
        R::repeat(|| self.next_quote());
        if self.id.start == 0 {
            return None;
        }
        R::repeat(|| self.next_label());
        let Id { start, end, last_dot, dot_before, .. } = self.id;
        if end <= start || end - start > MAX_ID_LEN as u64 {
            return None;
        }

        // The last label is the instance and the one before it the type, if a vendor is left.
        let (vendor_end, kind_end) = match (dot_before, last_dot) {
            (0, 0) => (end, end),
            (0, dot) => (dot, dot),
            dots => dots,
        };
        self.hash_field(secret, 0, start, vendor_end);
        self.hash_field(secret, 1, vendor_end + 1, kind_end);
        self.hash_field(secret, 2, kind_end + 1, end);
        Some(&self.fields)
    }

    /// Moves past the next byte that `marks` flags, and returns its position if it is before `limit`.
    /// The error says whether there is more to search.
    #[inline(always)]
    fn advance(&mut self, limit: u64, marks: impl Fn(u64) -> u64) -> Result<u64, bool> {
        match self.window.find(self.position, marks) {
            Search::At(found) if found < limit => {
                self.position = found + 1;
                Ok(found)
            }
            Search::At(_) => Err(false),
            Search::Resume(position) => {
                self.position = position;
                Err(position < limit)
            }
        }
    }

    #[inline(always)]
    fn next_line(&mut self) -> bool {
        // A line feed in the last byte starts no line, and searching on from it would wrap around.
        let line = match self.advance(self.len.wrapping_sub(1), |word| mark(word, b'\n')) {
            Ok(line_feed) => line_feed + 1,
            Err(more) => return more,
        };
        if self.head.first_line_end == 0 {
            self.head.first_line_end = line - 1;
        }
        let word = self.window.load(line);
        if const { Literal::exact(b"\r\n") }.starts(word) {
            self.head.end = line + 2;
            return false;
        }
        if const { Literal::any_case(b"saip:") }.starts(word) {
            self.head.saip_value = line + 5;
        } else if const { Literal::any_case(b"content-") }.starts(word) {
            if const { Literal::any_case(b"length:") }.starts(self.window.load(line + 8)) {
                self.head.open_ended |= self.head.length_value;
                self.head.length_value = line + 15;
            }
        } else if const { Literal::any_case(b"transfer") }.starts(word)
            || const { Literal::any_case(b"upgrade:") }.starts(word)
        {
            self.head.open_ended = 1;
        }
        // The daemon also ends a head at a bare line feed. Give up on that.
        word as u8 != b'\n'
    }

    /// The body's length, if the head gives it in the usual way and it is under a gigabyte.
    #[inline(always)]
    fn body_len(&self) -> Option<u32> {
        if self.head.open_ended != 0 {
            return None;
        }
        if self.head.length_value == 0 {
            return Some(0);
        }
        let mut position = self.head.length_value;
        if self.window.load(position) as u8 == b' ' {
            position += 1;
        }
        let mut len = 0;
        for offset in 0..10 {
            match self.window.load(position + offset) as u8 {
                b'\r' => return Some(len),
                digit @ b'0'..=b'9' if offset < 9 => len = len * 10 + u32::from(digit - b'0'),
                _ => return None,
            }
        }
        None
    }

    /// Values hold no quotes, so every other quote opens one. The id's follows `id=` and a separator.
    #[inline(always)]
    fn next_quote(&mut self) -> bool {
        let quote = match self.advance(self.head.end, |word| mark(word, b'"') | mark(word, b'\n')) {
            Ok(quote) => quote,
            Err(more) => return more,
        };
        let word = self.window.load(quote.wrapping_sub(4));
        let opens = self.id.quotes_seen & 1 == 0;
        self.id.quotes_seen += 1;
        if opens
            && const { Literal::exact(b"id=\"") }.starts(word >> 8)
            && matches!(word as u8, b' ' | b'\t' | b';' | b':')
        {
            self.id.start = quote + 1;
            return false;
        }
        (word >> 32) as u8 != b'\n'
    }

    #[inline(always)]
    fn next_label(&mut self) -> bool {
        let stop = match self.advance(self.head.end, |word| mark(word, b'.') | mark(word, b'"')) {
            Ok(stop) => stop,
            Err(more) => return more,
        };
        if self.window.load(stop) as u8 == b'"' {
            self.id.end = stop;
            return false;
        }
        self.id.dot_before = self.id.last_dot;
        self.id.last_dot = stop;
        true
    }

    #[inline(always)]
    fn hash_field(&mut self, secret: &Secret, field: usize, mut start: u64, end: u64) {
        let mut hash = [0; 2];
        for multipliers in &secret[field] {
            if start >= end {
                break;
            }
            let word = self.window.load(start);
            let left = end - start;
            let padded = if left < 8 { word & ((1 << (left * 8)) - 1) } else { word };
            absorb(&mut hash, multipliers, padded);
            start += 8;
        }
        self.fields.0[field] = hash;
    }
}
