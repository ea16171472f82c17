//! A client's stream, whose frames pass the scanner on their way to h2.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::frames::FrameScanner;

pub struct Scanned<'a, T> {
    stream: T,
    scanner: &'a RefCell<FrameScanner>,
    /// What has been scanned, and did not fit where it was read.
    ready: Bytes,
    /// The start of a frame header or of a header block. It follows `ready`.
    incomplete: Vec<u8>,
}

impl<'a, T> Scanned<'a, T> {
    pub fn new(stream: T, scanner: &'a RefCell<FrameScanner>) -> Self {
        Self { stream, scanner, ready: Bytes::new(), incomplete: Vec::new() }
    }

    /// Says how many of the new bytes h2 can have where they are. Usually that is all of them.
    fn scan(&mut self, new: &[u8]) -> usize {
        if self.incomplete.is_empty() {
            let progress = self.scanner.borrow_mut().scan(new);
            (self.ready, self.incomplete) = (progress.replacement.into(), new[progress.consumed..].into());
            return progress.unchanged;
        }
        self.incomplete.extend_from_slice(new);
        let progress = self.scanner.borrow_mut().scan(&self.incomplete);
        if progress.consumed > 0 {
            self.ready = [&self.incomplete[..progress.unchanged], &progress.replacement].concat().into();
            self.incomplete = self.incomplete[progress.consumed..].into();
        }
        0
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Scanned<'_, T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        while self.ready.is_empty() {
            ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
            let new = &buffer.filled()[start..];
            if new.is_empty() {
                return Poll::Ready(Ok(()));
            }
            let kept = self.scan(new);
            buffer.set_filled(start + kept);
            if kept > 0 {
                return Poll::Ready(Ok(()));
            }
        }
        let len = self.ready.len().min(buffer.remaining());
        buffer.put_slice(&self.ready[..len]);
        self.ready.advance(len);
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Scanned<'_, T> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
