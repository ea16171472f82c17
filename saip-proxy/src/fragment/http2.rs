//! Finds the header blocks among the frames of an HTTP/2 connection (RFC 9113, sections 4.1 and 6.2).

use std::io;

use super::hpack::BlockScanner;

const PREFACE_LEN: usize = 24;
const FRAME_HEADER_LEN: usize = 9;
const PRIORITY_LEN: usize = 5;

const HEADERS: u8 = 1;
const PUSH_PROMISE: u8 = 5;
const CONTINUATION: u8 = 9;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;

/// Makes h2 reset each stream whose `:path` has a `#`.
pub struct Http2Scanner {
    /// As much as has come of the next frame's header, and of the fields that precede its header block.
    prefix: [u8; FRAME_HEADER_LEN + 1 + PRIORITY_LEN],
    prefix_len: usize,
    /// What is left of the current frame: some of a header block, and then bytes of no interest.
    block_left: usize,
    skip_left: usize,
    block: BlockScanner,
}

impl Default for Http2Scanner {
    fn default() -> Self {
        Self { prefix: [0; _], prefix_len: 0, block_left: 0, skip_left: PREFACE_LEN, block: BlockScanner::default() }
    }
}

impl Http2Scanner {
    /// It fails on the protocol errors that h2 survives with another HPACK table than the one that is followed here.
    pub fn scan(&mut self, mut bytes: &mut [u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let len;
            if self.block_left > 0 {
                len = self.block_left.min(bytes.len());
                self.block.scan(&mut bytes[..len]).map_err(invalid)?;
                self.block_left -= len;
            } else if self.skip_left > 0 {
                len = self.skip_left.min(bytes.len());
                self.skip_left -= len;
            } else {
                len = (self.wanted_prefix_len() - self.prefix_len).min(bytes.len());
                self.prefix[self.prefix_len..][..len].copy_from_slice(&bytes[..len]);
                self.prefix_len += len;
                if self.prefix_len == self.wanted_prefix_len() {
                    self.start_frame().map_err(invalid)?;
                }
            }
            bytes = &mut bytes[len..];
        }
        Ok(())
    }

    fn is_headers_with(&self, flag: u8) -> bool {
        let [_, _, _, kind, flags, ..] = self.prefix;
        self.prefix_len >= FRAME_HEADER_LEN && kind == HEADERS && flags & flag != 0
    }

    fn wanted_prefix_len(&self) -> usize {
        FRAME_HEADER_LEN
            + usize::from(self.is_headers_with(PADDED))
            + PRIORITY_LEN * usize::from(self.is_headers_with(PRIORITY))
    }

    fn start_frame(&mut self) -> Result<(), &'static str> {
        let word = |at: usize| u32::from_be_bytes(std::array::from_fn(|index| self.prefix[at + index]));
        let stream_id = |at| word(at) & !(1 << 31);
        let (len, kind) = ((word(0) >> 8) as usize, self.prefix[3]);
        if kind == PUSH_PROMISE {
            return Err("a client has sent PUSH_PROMISE");
        }
        if self.is_headers_with(PRIORITY) && stream_id(5) == stream_id(self.prefix_len - PRIORITY_LEN) {
            return Err("a stream depends on itself");
        }
        if kind == HEADERS {
            self.block.start();
        }
        let padding = if self.is_headers_with(PADDED) { self.prefix[FRAME_HEADER_LEN].into() } else { 0 };
        // h2 ends the connection if the frame is too short for these.
        let left = len.saturating_sub(self.prefix_len - FRAME_HEADER_LEN);
        self.block_left = if matches!(kind, HEADERS | CONTINUATION) { left.saturating_sub(padding) } else { 0 };
        (self.skip_left, self.prefix_len) = (left - self.block_left, 0);
        Ok(())
    }
}

fn invalid(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}
