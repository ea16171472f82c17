//! A stream that shows a function all that is read from it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub struct Inspect<T, F> {
    stream: T,
    inspect: F,
}

impl<T, F: FnMut(&mut [u8]) -> io::Result<()>> Inspect<T, F> {
    /// `inspect` may change the bytes, or make the read fail.
    pub fn new(stream: T, inspect: F) -> Self {
        Self { stream, inspect }
    }

    pub fn into_inner(self) -> T {
        self.stream
    }
}

impl<T: AsyncRead + Unpin, F: FnMut(&mut [u8]) -> io::Result<()> + Unpin> AsyncRead for Inspect<T, F> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        Poll::Ready((self.inspect)(&mut buffer.filled_mut()[start..]).inspect_err(|_| buffer.set_filled(start)))
    }
}

impl<T: AsyncWrite + Unpin, F: Unpin> AsyncWrite for Inspect<T, F> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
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
