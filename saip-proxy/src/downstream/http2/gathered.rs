//! Gathers what h2 writes. By itself it writes and flushes for each answer, which costs a TLS record and a packet each.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::transport::Transport;

/// What one TLS record holds.
const CAPACITY: usize = 16 << 10;

/// A client's stream, on which nothing small is sent until [`Self::poll_send`].
pub struct Gathered {
    stream: Box<dyn Transport>,
    /// It has no capacity while it is empty.
    waiting: Vec<u8>,
    written: usize,
    needs_flush: bool,
}

/// The side of it that h2 has. Flushing this does nothing.
pub struct Gathering<'a>(pub &'a RefCell<Gathered>);

impl Gathered {
    pub fn new(stream: Box<dyn Transport>) -> Self {
        Self { stream, waiting: Vec::new(), written: 0, needs_flush: false }
    }

    /// It must be called whenever h2 has been polled.
    pub fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_write_waiting(context))?;
        if self.needs_flush {
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_write_waiting(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let rest @ [_, ..] = &self.waiting[self.written..] {
            match ready!(Pin::new(&mut self.stream).poll_write(context, rest))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                len => self.written += len,
            }
        }
        (self.waiting, self.written) = (Vec::new(), 0);
        Poll::Ready(Ok(()))
    }

    fn poll_add(&mut self, context: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let len = slices.iter().map(|slice| slice.len()).sum();
        self.needs_flush = true;
        if self.waiting.len() + len > CAPACITY {
            ready!(self.poll_write_waiting(context))?;
        }
        if len > CAPACITY {
            return Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        }
        self.waiting.reserve_exact(CAPACITY - self.waiting.len());
        slices.iter().for_each(|slice| self.waiting.extend_from_slice(slice));
        Poll::Ready(Ok(len))
    }
}

impl AsyncRead for Gathering<'_> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.borrow_mut().stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Gathering<'_> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.0.borrow_mut().poll_add(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let gathered = &mut *self.0.borrow_mut();
        ready!(gathered.poll_send(context))?;
        Pin::new(&mut gathered.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn writes_of_any_size_arrive_in_order_at_a_slow_reader_and_leave_no_buffer() {
        let (near, mut far) = tokio::io::duplex(1000);
        let (gathered, mut received) = (RefCell::new(Gathered::new(Box::new(near))), Vec::new());
        let pieces = [1, 900, CAPACITY - 901, 1, CAPACITY, CAPACITY + 1, 7, 3 * CAPACITY, 9];
        let pieces = Vec::from_iter((0..).zip(pieces).map(|(byte, len)| vec![byte; len]));
        let write = async {
            for piece in &pieces {
                Gathering(&gathered).write_all(piece).await.unwrap();
            }
            assert!(gathered.borrow().waiting.ends_with(&pieces[8]));
            poll_fn(|context| gathered.borrow_mut().poll_send(context)).await.unwrap();
            assert_eq!(gathered.borrow().waiting.capacity(), 0);
            Gathering(&gathered).shutdown().await.unwrap();
        };
        tokio::join!(write, far.read_to_end(&mut received)).1.unwrap();
        assert_eq!(received, pieces.concat());
    }
}
