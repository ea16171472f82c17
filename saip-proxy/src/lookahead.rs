//! Notices that an HTTP/1 client has left while its request is being answered.
//!
//! hyper either does not look, or gives the request up at once. The second would fail a client that closes only its
//! sending side and waits for the answer.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A stream that is used through a shared reference, so that it can be watched meanwhile.
pub struct Lookahead<T> {
    stream: RefCell<T>,
    /// A byte that has been read in looking for the end, and is given first.
    ahead: Cell<Option<u8>>,
}

impl<T: AsyncRead + Unpin> Lookahead<T> {
    pub fn new(stream: T) -> Self {
        Self { stream: RefCell::new(stream), ahead: Cell::new(None) }
    }

    /// Whether the peer has closed or reset, with nothing left to read. If not, the task is woken when it does, unless
    /// it has sent more first.
    pub fn has_ended(&self, context: &mut Context<'_>) -> bool {
        if self.ahead.get().is_some() {
            return false;
        }
        let mut byte = [0];
        let mut buffer = ReadBuf::new(&mut byte);
        if Pin::new(&mut *self.stream.borrow_mut()).poll_read(context, &mut buffer).is_pending() {
            return false;
        }
        self.ahead.set(buffer.filled().first().copied());
        // The stream's reader may be waiting for what has just been taken.
        context.waker().wake_by_ref();
        self.ahead.get().is_none()
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for &Lookahead<T> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if buffer.remaining() > 0
            && let Some(byte) = self.ahead.take()
        {
            buffer.put_slice(&[byte]);
            return Poll::Ready(Ok(()));
        }
        Pin::new(&mut *self.stream.borrow_mut()).poll_read(context, buffer)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for &Lookahead<T> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.stream.borrow_mut()).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.stream.borrow_mut()).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.borrow().is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream.borrow_mut()).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream.borrow_mut()).poll_shutdown(context)
    }
}
