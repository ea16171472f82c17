//! A client's socket, which tells the watchdog what moves on it.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use rustix::net::SendFlags;
use saip_limits::clock::monotonic;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use crate::connection::{Connection, Shutdown};

const MORE_THAN_CONTROL_FRAMES: usize = 512;
const SMALL_WRITE: usize = 4096;

thread_local! {
    static JOINED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub struct ClientSocket<S> {
    stream: TcpStream,
    connection: Rc<Connection<S>>,
    /// Bytes that have been looked at, and are read first.
    ahead: BytesMut,
}

impl<S> ClientSocket<S> {
    pub(crate) fn new(stream: TcpStream, connection: Rc<Connection<S>>) -> Self {
        Self { stream, connection, ahead: BytesMut::new() }
    }

    /// At least `len` of the next bytes, which stay to be read.
    pub(crate) async fn peek(&mut self, len: usize) -> io::Result<&[u8]> {
        while self.ahead.len() < len {
            // A silent connection gets no buffer.
            self.stream.readable().await?;
            self.ahead.reserve(2048);
            if self.stream.read_buf(&mut self.ahead).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(&self.ahead)
    }

    /// Passes over bytes that [`Self::peek`] has given.
    pub(crate) fn skip(&mut self, len: usize) {
        self.ahead.advance(len);
    }

    fn poll_write_last(&self, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let send = || Ok(rustix::net::send(&self.stream, bytes, SendFlags::MORE | SendFlags::NOSIGNAL)?);
        loop {
            ready!(self.stream.poll_write_ready(context))?;
            match self.stream.try_io(Interest::WRITABLE, send) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => return Poll::Ready(sent),
            }
        }
    }

    fn note_write(&self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        let activity = &self.connection.activity;
        if written.is_pending() {
            activity.write_blocked_since.update(|since| since.or_else(|| Some(monotonic())));
        } else {
            activity.write_blocked_since.set(None);
            // An HTTP/2 client could keep a connection for ever with pings, so their answers do not count.
            let len = if let Poll::Ready(Ok(len)) = written { len } else { 0 };
            activity.written.update(|count| count.saturating_add(len));
            let unsent = activity.unsent.replace(activity.unsent.get().saturating_sub(len));
            if !self.connection.is_http2.get() || len.min(unsent) >= MORE_THAN_CONTROL_FRAMES {
                activity.last_progress.set(monotonic());
            }
        }
        written
    }
}

impl<S> AsyncRead for ClientSocket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.ahead.is_empty() {
            let len = self.ahead.len().min(buffer.remaining());
            buffer.put_slice(&self.ahead[..len]);
            self.ahead = if len == self.ahead.len() { BytesMut::new() } else { self.ahead.split_off(len) };
            return Poll::Ready(Ok(()));
        }
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        let activity = &self.connection.activity;
        activity.reads.update(|count| count + 1);
        if activity.is_tunnel.get() {
            activity.last_progress.set(monotonic());
        } else if activity.exchanges.get() == 0 && !self.connection.is_http2.get() {
            activity.head_since.update(|since| since.or_else(|| Some(monotonic())));
        }
        Poll::Ready(Ok(()))
    }
}

impl<S> AsyncWrite for ClientSocket<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = if self.connection.activity.is_last_write.get() {
            self.poll_write_last(context, bytes)
        } else {
            Pin::new(&mut self.stream).poll_write(context, bytes)
        };
        self.note_write(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // `send` has a shorter way through the kernel than `writev`, which is worth a small copy.
        if slices.iter().map(|slice| slice.len()).sum::<usize>() <= SMALL_WRITE {
            return JOINED.with_borrow_mut(|joined| {
                joined.clear();
                slices.iter().for_each(|slice| joined.extend_from_slice(slice));
                self.poll_write(context, joined)
            });
        }
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.note_write(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl<S> Drop for ClientSocket<S> {
    fn drop(&mut self) {
        if self.connection.shutdown.get() >= Shutdown::Reset {
            // If this fails the socket is closed in the ordinary way.
            let _ = socket2::SockRef::from(&self.stream).set_linger(Some(std::time::Duration::ZERO));
        }
    }
}
