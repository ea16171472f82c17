//! The bytes that have been read from an HTTP/1 connection. Reads grow while they come back full.

use std::io;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use tokio::io::AsyncReadExt;

use crate::transport::Transport;

const SMALL_READ: usize = 8 << 10;
const LARGE_READ: usize = 64 << 10;

#[derive(Default)]
pub struct ReadBuffer {
    pub bytes: BytesMut,
    is_large: bool,
}

impl ReadBuffer {
    /// Gives how much it has read, which is nothing once the peer has closed.
    pub fn poll_fill(&mut self, stream: &mut dyn Transport, context: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let read_len = if self.is_large { LARGE_READ } else { SMALL_READ };
        // Starting at the front again keeps small messages on the same few cache lines.
        let is_rewound = self.bytes.is_empty() && self.bytes.try_reclaim(read_len);
        if !is_rewound && self.bytes.capacity() - self.bytes.len() < read_len / 4 {
            self.bytes.reserve(read_len);
        }
        let len = match ready!(pin!((&mut &mut *stream).read_buf(&mut self.bytes)).poll(context)) {
            // Many peers close without TLS's close_notify. A body that has framing still shows whether it is whole.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
            read => read?,
        };
        self.is_large |= len >= SMALL_READ / 2 && self.bytes.len() == self.bytes.capacity();
        Poll::Ready(Ok(len))
    }

    /// Gives a large buffer back, for a connection that falls idle.
    pub fn shrink(&mut self) {
        if self.is_large && self.bytes.is_empty() {
            *self = Self::default();
        }
    }
}
