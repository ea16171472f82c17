//! The bodies of HTTP/2 streams, in both directions.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderMap, header};
use http_body::{Body, Frame, SizeHint};

use super::fields;

/// A body that arrives. h2 checks that it has the length which its head gives.
pub struct H2Body {
    stream: RecvStream,
    left: Option<u64>,
    has_more_data: bool,
}

impl H2Body {
    pub fn new(stream: RecvStream, headers: &HeaderMap) -> Self {
        let length = || fields::number(headers.get(header::CONTENT_LENGTH)?.as_bytes(), 10);
        Self { left: if stream.is_end_stream() { Some(0) } else { length() }, stream, has_more_data: true }
    }
}

impl Body for H2Body {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        if self.has_more_data
            && let Some(data) = ready!(self.stream.poll_data(context)).transpose()?
        {
            self.stream.flow_control().release_capacity(data.len())?;
            self.left = self.left.map(|left| left.saturating_sub(data.len() as u64));
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        self.has_more_data = false;
        Poll::Ready(ready!(self.stream.poll_trailers(context))?.map(Frame::trailers).map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.stream.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}

/// Sends a body as fast as the peer's window opens. The stream is reset if the body fails, and the body is given up if
/// the stream is reset.
pub async fn send(mut body: impl Body<Data = Bytes> + Unpin, mut stream: SendStream<Bytes>) -> Option<()> {
    loop {
        let next = poll_fn(|context| match Pin::new(&mut body).poll_frame(context) {
            Poll::Pending => stream.poll_reset(context).map(|_| None),
            Poll::Ready(frame) => Poll::Ready(Some(frame.map(Result::ok))),
        });
        let data = match next.await? {
            None => return stream.send_data(Bytes::new(), true).ok(),
            Some(None) => {
                stream.send_reset(Reason::INTERNAL_ERROR);
                return None;
            }
            Some(Some(frame)) => match frame.into_data() {
                Ok(data) => data,
                Err(frame) => return stream.send_trailers(frame.into_trailers().ok()?).ok(),
            },
        };
        // Room is claimed only for data that is in hand, so that a quiet stream holds none of the connection's window.
        if !data.is_empty() {
            stream.reserve_capacity(1);
            while stream.capacity() == 0 {
                poll_fn(|context| stream.poll_capacity(context)).await?.ok()?;
            }
        }
        let is_last = body.is_end_stream();
        stream.send_data(data, is_last).ok()?;
        if is_last {
            return Some(());
        }
    }
}
