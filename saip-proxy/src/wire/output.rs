//! An HTTP/1 message on its way out. Its framing is made here from what the body really is, so it is never ambiguous.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderMap, HeaderName};

use super::fields;
use crate::transport::Transport;

/// Less than this is gathered for one write, and an idle connection keeps a buffer of up to this size.
const SMALL: usize = 8 << 10;

/// How the receiver finds the end of a body.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Delimiter {
    /// How much of the promised length is left.
    Length(u64),
    Chunks,
    #[default]
    Close,
}

#[derive(Default)]
pub struct Output {
    /// A head is written straight into this.
    pub bytes: Vec<u8>,
    /// A piece of the body that follows `bytes` and is not worth copying, and the end of its chunk.
    large: Option<(Bytes, &'static [u8])>,
    written: usize,
    delimiter: Delimiter,
}

/// A body has broken its promised length, so that the next message would be read from the wrong place.
#[derive(Debug)]
pub struct WrongLength;

impl Output {
    pub fn write_length(&mut self, length: u64) {
        for part in ["Content-Length: ", itoa::Buffer::new().format(length), "\r\n"] {
            self.bytes.extend_from_slice(part.as_bytes());
        }
    }

    /// A length must have been written by the caller.
    pub fn end_head(&mut self, delimiter: Delimiter) {
        if delimiter == Delimiter::Chunks {
            self.bytes.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
        }
        self.bytes.extend_from_slice(b"\r\n");
        self.delimiter = delimiter;
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.large.is_none()
    }

    /// Nothing more of the body may be added without this.
    pub fn has_room(&self) -> bool {
        self.bytes.len() < SMALL && self.large.is_none()
    }

    pub fn add_data(&mut self, data: Bytes) -> Result<(), WrongLength> {
        let ending: &[u8] = match &mut self.delimiter {
            Delimiter::Length(left) => {
                *left = left.checked_sub(data.len() as u64).ok_or(WrongLength)?;
                b""
            }
            // An empty chunk would end the body.
            Delimiter::Chunks if !data.is_empty() => {
                let _ = write!(self.bytes, "{:x}\r\n", data.len());
                b"\r\n"
            }
            Delimiter::Chunks | Delimiter::Close => b"",
        };
        if data.len() < SMALL {
            self.bytes.extend_from_slice(&data);
            self.bytes.extend_from_slice(ending);
        } else {
            self.large = Some((data, ending));
        }
        Ok(())
    }

    /// Only a chunked body can have trailers.
    pub fn end_body(
        &mut self,
        trailers: Option<&HeaderMap>,
        is_wanted: impl Fn(&HeaderName) -> bool,
    ) -> Result<(), WrongLength> {
        match self.delimiter {
            Delimiter::Length(1..) => return Err(WrongLength),
            Delimiter::Chunks => {
                self.bytes.extend_from_slice(b"0\r\n");
                trailers.into_iter().for_each(|trailers| fields::write(&mut self.bytes, trailers, None, &is_wanted));
                self.bytes.extend_from_slice(b"\r\n");
            }
            Delimiter::Length(0) | Delimiter::Close => {}
        }
        Ok(())
    }

    /// Writes once. It must not be empty.
    pub fn poll_write(&mut self, stream: &mut dyn Transport, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let (large, ending) = self.large.as_ref().map_or((&[][..], &[][..]), |(data, ending)| (data, ending));
        let len = ready!(if large.is_empty() {
            Pin::new(stream).poll_write(context, &self.bytes[self.written..])
        } else {
            let mut left = &mut [&self.bytes[..], large, ending].map(IoSlice::new)[..];
            IoSlice::advance_slices(&mut left, self.written);
            Pin::new(stream).poll_write_vectored(context, left)
        })?;
        self.written += len;
        if self.written == self.bytes.len() + large.len() + ending.len() {
            self.bytes.clear();
            (self.large, self.written) = (None, 0);
        }
        Poll::Ready(if len > 0 { Ok(()) } else { Err(io::ErrorKind::WriteZero.into()) })
    }

    /// Gives a large buffer back, for a connection that falls idle.
    pub fn shrink(&mut self) {
        if self.bytes.capacity() > SMALL && self.is_empty() {
            self.bytes = Vec::new();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_must_have_exactly_the_length_that_was_promised() {
        let is_sent = |data: &'static str| {
            let mut output = Output::default();
            output.end_head(Delimiter::Length(2));
            output.add_data(data.into()).and_then(|()| output.end_body(None, |_| true)).is_ok()
        };
        assert_eq!(["a", "ab", "abc"].map(is_sent), [false, true, false]);
    }
}
