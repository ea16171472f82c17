//! What the HTTP targets share: a peer in memory, a way to run hyper and h2 on it, and the proxy's reading of a body.

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use bytes::BytesMut;
use http::HeaderMap;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use saip_proxy::fuzzing::{Framing, Step};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Sends its bytes in pieces, and drops what it is sent.
pub struct Peer<'a> {
    pub bytes: &'a [u8],
    pub piece: usize,
    /// It says nothing until it has been written to.
    pub is_waiting: bool,
    /// If not, it falls silent after its last byte.
    pub closes: bool,
}

#[derive(Debug, Default, PartialEq)]
pub struct Body {
    pub data: Vec<u8>,
    pub trailers: HeaderMap,
}

/// The bytes that the proxy has read, and those that it has yet to read.
pub struct Input<'a> {
    pub buffer: BytesMut,
    pieces: std::slice::Chunks<'a, u8>,
}

/// A size that depends on the input, and does not make a long one slow.
pub fn piece_len(input: &[u8]) -> usize {
    1 + input.len() % 7 + input.len() / 200
}

/// Polls until the future ends, or has had this many turns.
pub fn run<T>(future: impl Future<Output = T>, turns: usize) -> Option<T> {
    let mut future = pin!(future);
    (0..turns).find_map(|_| match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    })
}

impl Body {
    pub async fn by_hyper(body: Incoming) -> hyper::Result<Self> {
        let body = body.collect().await?;
        Ok(Self { trailers: body.trailers().cloned().unwrap_or_default(), data: body.to_bytes().into() })
    }
}

impl<'a> Input<'a> {
    pub fn new(bytes: &'a [u8], piece: usize) -> Self {
        Self { buffer: BytesMut::new(), pieces: bytes.chunks(piece) }
    }

    /// `None` at the end.
    pub fn read_more(&mut self) -> Option<()> {
        self.pieces.next().map(|piece| self.buffer.extend_from_slice(piece))
    }

    /// `None` if it is malformed or cut short.
    pub fn body(&mut self, mut framing: Framing, is_answer: bool) -> Option<Body> {
        let mut body = Body::default();
        loop {
            let buffer = &mut self.buffer;
            match if is_answer { framing.step_leniently(buffer, &mut false) } else { framing.step(buffer) }.ok()? {
                Step::Frame(frame) => match frame.into_data() {
                    Ok(data) => body.data.extend(data),
                    Err(frame) => body.trailers = frame.into_trailers().unwrap(),
                },
                Step::NeedsMore if self.read_more().is_some() => {}
                Step::NeedsMore => return (framing == Framing::UntilClosed).then_some(body),
                Step::End => return Some(body),
            }
        }
    }
}

impl AsyncRead for Peer<'_> {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.is_waiting || (self.bytes.is_empty() && !self.closes) {
            return Poll::Pending;
        }
        let len = self.piece.min(self.bytes.len()).min(buffer.remaining());
        buffer.put_slice(self.bytes.split_off(..len).unwrap());
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Peer<'_> {
    fn poll_write(mut self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.is_waiting = false;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
