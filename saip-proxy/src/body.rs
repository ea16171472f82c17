//! The body of an answer to a client.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use saip_limits::clock::monotonic;

use crate::exchange::Exchange;
use crate::upstream::download::Download;
use crate::upstream::error::UpstreamError;

/// Half of HTTP/2's default window, which clients keep open.
const LONG_RESPONSE: u64 = 32 << 10;

pub enum Content {
    Whole(Option<Bytes>),
    /// A gRPC message, and the trailers after it.
    Grpc(Option<Bytes>, Option<Box<http::HeaderMap>>),
    Upstream(Download),
}

/// Keeps its exchange open, and tells the watchdog when it waits for the client rather than the upstream.
pub struct ResponseBody<S> {
    content: Content,
    exchange: Rc<Exchange<S>>,
    waits_for_client: bool,
}

impl Content {
    pub(crate) fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_none(),
            Self::Grpc(_, trailers) => trailers.is_none(),
            Self::Upstream(download) => download.is_end_stream(),
        }
    }

    pub(crate) fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.as_ref().map_or(0, Bytes::len) as u64),
            Self::Grpc(..) => SizeHint::new(),
            Self::Upstream(download) => download.size_hint(),
        }
    }
}

impl<S> ResponseBody<S> {
    pub fn new(content: Content, exchange: Rc<Exchange<S>>) -> Self {
        Self { content, exchange, waits_for_client: false }
    }

    /// With HTTP/1 the socket shows this. With HTTP/2 a closed window does not block the socket.
    fn set_waiting(&mut self, waits: bool) {
        let connection = &self.exchange.connection;
        if connection.is_http2.get() {
            let before = std::mem::replace(&mut self.waits_for_client, waits);
            connection.activity.stalled_responses.update(|count| count + usize::from(waits) - usize::from(before));
            if waits {
                connection.activity.last_progress.set(monotonic());
            }
        }
    }
}

impl<S> Body for ResponseBody<S> {
    type Data = Bytes;
    type Error = UpstreamError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, UpstreamError>>> {
        let frame = match &mut self.content {
            Content::Whole(bytes) => Poll::Ready(bytes.take().map(|bytes| Ok(Frame::data(bytes)))),
            Content::Grpc(message, trailers) => Poll::Ready(
                message
                    .take()
                    .map(Frame::data)
                    .or_else(|| trailers.take().map(|trailers| Frame::trailers(*trailers)))
                    .map(Ok),
            ),
            Content::Upstream(download) => Pin::new(download).poll_frame(context),
        };
        self.set_waiting(frame.is_ready());
        if let Poll::Ready(Some(Err(error))) = &frame {
            self.exchange.log_broken_answer(error);
        }
        if let Poll::Ready(Some(Ok(frame))) = &frame {
            let (exchange, len) = (&self.exchange, frame.data_ref().map_or(0, Bytes::len));
            exchange.sent.update(|sent| sent + len as u64);
            if exchange.connection.is_http2.get() {
                exchange.connection.activity.unsent.update(|unsent| unsent.saturating_add(len));
                if exchange.sent.get() > LONG_RESPONSE {
                    exchange.mark_long();
                }
            }
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.content.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.content.size_hint()
    }
}

impl<S> Drop for ResponseBody<S> {
    fn drop(&mut self) {
        self.set_waiting(false);
    }
}
