//! Reads an HTTP/1 request head from one TCP segment: where the request ends, and which id it claims.
//!
//! The scanner validates nothing. Its contract is narrower: whenever the daemon accepts a request
//! and its `SAIP` header, the scanner has either found the same end and the same id, or given up.
//! What it makes of a malformed request does not matter, because the daemon refuses that anyway.
//!
//! It stops at the id, so that a request which is dropped is read no further.

use crate::subject::{Fields, MAX_ID_LEN, Secret, absorb};
pub use crate::window::WINDOW_LEN;
use crate::window::{Literal, STRIDE, Window, first_marked, mark};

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
    start: u64,
    /// Where the vendor, the type and the instance end.
    ends: [u64; 3],
    /// How far the search for an id that does not come first has got.
    search: u64,
    is_in_quotes: u64,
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
    /// Where the kernel copies a segment's first [`WINDOW_LEN`] bytes, before [`Self::find_id`].
    #[inline(always)]
    pub fn buffer(&mut self) -> *mut u8 {
        self.window.0.as_mut_ptr()
    }

    /// Copies a segment in, as the kernel does through [`Self::buffer`].
    pub fn fill(&mut self, segment: &[u8]) {
        self.window.0.iter_mut().zip(segment).for_each(|(to, from)| *to = *from);
    }

    /// Starts on a segment of which `len` bytes are there, and says whether its request claims an id.
    #[inline(always)]
    pub fn find_id<R: Repeat>(&mut self, len: u32) -> bool {
        self.len = u64::from(len).min(WINDOW_LEN as u64);
        let Head { first_line_end, end, saip_value, length_value, open_ended } = &mut self.head;
        for field in [&mut self.position, first_line_end, end, saip_value, length_value, open_ended] {
            // One at a time, or they become a call to a `memset` that goes byte by byte.
            *field = 0;
            forget_registers();
        }
        R::repeat(|| self.next_lines());
        forget_registers();
        if self.head.saip_value == 0 {
            return false;
        }
        self.id.start = self.head.saip_value + 5;
        // Nearly every signer puts the id first.
        if !const { Literal::exact(b" id=\"") }.starts(self.window.load(self.head.saip_value)) {
            self.id.is_in_quotes = 0;
            (self.id.start, self.id.search) = (self.len, self.head.saip_value);
            R::repeat(|| self.next_byte_before_id());
        }
        forget_registers();
        let is_found = self.find_id_end().is_some();
        forget_registers();
        is_found
    }

    /// The length of the id that [`Self::find_id`] has found.
    #[inline(always)]
    pub fn id_len(&self) -> u64 {
        self.id.ends[2] - self.id.start
    }

    /// Eight bytes of that id, with zeros past its end. They start within it, or else are of no use.
    #[inline(always)]
    pub fn id_word(&self, number: usize) -> u64 {
        padded(self.window.word(self.id.start, number), self.id_len().wrapping_sub(8 * number as u64))
    }

    /// Its last eight bytes, which are the likeliest to tell it from its neighbours.
    #[inline(always)]
    pub fn id_ending(&self) -> u64 {
        self.window.load(self.id.ends[2].wrapping_sub(8))
    }

    /// Its hashed fields. The last label is the instance and the one before it the type, if a vendor is left.
    #[inline(always)]
    pub fn subject(&mut self, secret: &Secret) -> &Fields {
        self.id.ends[1] = self.id.ends[2];
        self.end_at_last_dot(1);
        self.id.ends[0] = self.id.ends[1];
        self.end_at_last_dot(0);
        self.hash_field(secret, 0, self.id.start, self.id.ends[0]);
        self.hash_field(secret, 1, self.id.ends[0] + 1, self.id.ends[1]);
        self.hash_field(secret, 2, self.id.ends[1] + 1, self.id.ends[2]);
        &self.fields
    }

    /// Reads on after [`Self::find_id`]. `None` unless the request's whole head is there.
    #[inline(always)]
    pub fn read_extent<R: Repeat>(&mut self) -> Option<Extent> {
        if self.head.saip_value != 0 {
            R::repeat(|| self.next_lines());
        }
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

    /// Reads the lines that start in the next [`STRIDE`] words, and says whether to go on. No word
    /// depends on what the last one held, so the processor works on several at once.
    #[inline(always)]
    fn next_lines(&mut self) -> bool {
        let start = self.position;
        for number in 0..STRIDE {
            let line_feeds = mark(self.window.word(start, number), b'\n');

            if line_feeds != 0 {
                self.position = start + number as u64 * 8 + first_marked(line_feeds) + 1;
                let goes_on = self.position < self.len && self.line(self.position);
                // The word may hold the end of another line too.
                if !goes_on || line_feeds & (line_feeds - 1) != 0 {
                    return goes_on;
                }
            }
        }
        self.position = start + STRIDE as u64 * 8;
        self.position < self.len
    }

    /// Notes what the line at this position is, and says whether to go on to the next.
    #[inline(always)]
    fn line(&mut self, line: u64) -> bool {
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
            return false;
        }
        if const { Literal::any_case(b"content-") }.starts(word) {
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
    fn next_byte_before_id(&mut self) -> bool {
        let word = self.window.load(self.id.search.wrapping_sub(4));
        self.id.search += 1;
        if (word >> 32) as u8 == b'"' {
            let is_id =
                const { Literal::exact(b"id=") }.starts(word >> 8) && matches!(word as u8, b' ' | b'\t' | b';' | b':');
            self.id.is_in_quotes ^= 1;
            if is_id && self.id.is_in_quotes != 0 {
                self.id.start = self.id.search;
                return false;
            }
        }
        (word >> 32) as u8 != b'\n' && self.id.search < self.len
    }

    #[inline(always)]
    fn find_id_end(&mut self) -> Option<()> {
        let start = self.id.start;
        let end = (0..=MAX_ID_LEN / 8).find_map(|number| {
            let quotes = mark(self.window.word(start, number), b'"');
            (quotes != 0).then(|| start + number as u64 * 8 + first_marked(quotes))
        })?;
        self.id.ends[2] = end;
        (end < self.len && end.wrapping_sub(start + 1) < MAX_ID_LEN as u64).then_some(())
    }

    /// Moves a field's end back to the last dot of the id before it, if there is one.
    #[inline(always)]
    fn end_at_last_dot(&mut self, field: usize) {
        forget_registers();
        for number in 0..MAX_ID_LEN as u64 / 8 {
            let end = self.id.ends[field].wrapping_sub(number * 8);
            let dots = mark(self.window.load(end.wrapping_sub(8)).swap_bytes(), b'.');
            if dots != 0 || end <= self.id.start {
                let dot = end.wrapping_sub(first_marked(dots) + 1);
                if dot > self.id.start {
                    self.id.ends[field] = dot;
                }
                break;
            }
        }
        forget_registers();
    }

    #[inline(always)]
    fn hash_field(&mut self, secret: &Secret, field: usize, mut start: u64, end: u64) {
        let mut hash = [0; 2];
        for multipliers in &secret[field] {
            if start >= end {
                break;
            }
            absorb(&mut hash, multipliers, padded(self.window.load(start), end - start));
            start += 8;
        }
        self.fields.0[field] = hash;
        forget_registers();
    }
}

/// The first `len` bytes of a word, and zeros after them.
#[inline(always)]
fn padded(word: u64, len: u64) -> u64 {
    if len < 8 { word & ((1 << (len * 8)) - 1) } else { word }
}

/// Makes the compiler read the state from memory again. The verifier would track what stays in a
/// register, and check all that follows once for each way in which it can have come about.
#[inline(always)]
fn forget_registers() {
    core::hint::black_box(());
}
