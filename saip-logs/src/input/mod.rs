//! Splits a log into lines, however it is compressed or encoded.

mod compression;
mod encoding;
mod peek;

use std::io::{self, Read};
use std::ops::Range;

use self::compression::Decompressed;
use self::encoding::Decoded;
use crate::MAX_LINE_LEN;

/// How much is read at once. It is small enough to stay in the processor's cache until it is parsed.
const BLOCK: usize = 64 << 10;

/// The lines of a log, in a fixed amount of memory. The reader needs no buffer of its own.
pub struct Lines<R> {
    reader: Decoded<Decompressed<R>>,
    buffer: Box<[u8]>,
    /// The part of the buffer that has not been given out.
    unread: Range<usize>,
    /// The number of the last line.
    number: u64,
    /// Whether the rest of a line that was given cut is still to be dropped.
    in_cut_line: bool,
    /// Whether the last line has ended in a CR. Servers escape a visitor's, so one in the file always ends a line.
    is_after_cr: bool,
    /// Whether the reader has ended. A terminal would wait again if it were asked again.
    has_ended: bool,
}

impl<R: Read> Lines<R> {
    /// Reads the first bytes, to tell gzip and UTF-16. Any other compression is an error that says what to do.
    pub fn new(reader: R) -> io::Result<Self> {
        Ok(Self {
            reader: Decoded::new(Decompressed::new(reader)?)?,
            buffer: vec![0; MAX_LINE_LEN + BLOCK].into(),
            unread: 0..0,
            number: 0,
            in_cut_line: false,
            is_after_cr: false,
            has_ended: false,
        })
    }

    /// The next line that is not blank, without its line end, and its number from 1.
    ///
    /// A line over [`MAX_LINE_LEN`] may be given cut, but is still too long to parse.
    pub fn next_line(&mut self) -> io::Result<Option<(u64, &[u8])>> {
        while let Some(mut range) = self.next_piece()? {
            let is_cut = range.end == self.unread.start && !self.has_ended;
            if std::mem::replace(&mut self.in_cut_line, is_cut) {
                continue;
            }
            // The LF of a CRLF ends an empty piece, which is no line.
            let ends_in_cr = self.buffer[range.end..self.unread.start] == *b"\r";
            if std::mem::replace(&mut self.is_after_cr, ends_in_cr) && range.is_empty() && !ends_in_cr {
                continue;
            }
            self.number += 1;
            let line = &self.buffer[range.clone()];
            if line.len() <= MAX_LINE_LEN {
                // Files that are joined with `cat` have a byte order mark each.
                range.start += if line.starts_with(b"\xef\xbb\xbf") { 3 } else { 0 };
            }
            if is_cut || !self.buffer[range.clone()].trim_ascii_start().is_empty() {
                return Ok(Some((self.number, &self.buffer[range])));
            }
        }
        Ok(None)
    }

    /// Takes the bytes up to the next CR or LF, or all that are held if they are too many or the last.
    fn next_piece(&mut self) -> io::Result<Option<Range<usize>>> {
        let mut searched = 0;
        loop {
            // A log that was truncated under its writer starts with a hole, which reads as zeros.
            self.unread.start += self.buffer[self.unread.clone()].iter().take_while(|&&byte| byte == 0).count();
            let Range { start, end } = self.unread;
            if let Some(len) = memchr::memchr2(b'\n', b'\r', &self.buffer[start + searched..end]) {
                self.unread.start += searched + len + 1;
                return Ok(Some(start..self.unread.start - 1));
            }
            searched = end - start;
            if searched > MAX_LINE_LEN || self.has_ended {
                self.unread.start = end;
                return Ok((start < end).then_some(start..end));
            }
            self.fill()?;
        }
    }

    fn fill(&mut self) -> io::Result<()> {
        if self.unread.start > 0 {
            self.buffer.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
        }
        match self.reader.read(&mut self.buffer[self.unread.end..][..BLOCK]) {
            Ok(0) => self.has_ended = true,
            Ok(len) => self.unread.end += len,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
