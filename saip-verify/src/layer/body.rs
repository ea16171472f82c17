//! A request's body, which may have been read to check a signature.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Bytes, BytesMut};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use saip_proto::Outcome;

use crate::failure::Failure;
use crate::request::Digests;

/// The body that the inner service gets. It has the same bytes, trailers and errors as the one that came in.
pub struct RequestBody<B: Body> {
    /// What has been read ahead.
    start: BytesMut,
    /// The trailers or the error at which reading ahead has stopped.
    last: Option<Result<Frame<Bytes>, B::Error>>,
    /// `None` once it has ended.
    rest: Option<B>,
}

impl<B: Body<Data = Bytes> + Unpin> RequestBody<B> {
    pub(super) fn new(body: B) -> Self {
        Self { start: BytesMut::new(), last: None, rest: Some(body) }
    }

    /// Reads the whole body ahead, unless it is longer than `limit`.
    pub(super) async fn digests(&mut self, limit: usize) -> Result<Digests, Failure> {
        while let Some(rest) = &mut self.rest {
            if (self.start.len() as u64).saturating_add(rest.size_hint().lower()) > limit as u64 {
                return Err(Failure::new(Outcome::BodyTooLarge, format!("a signed body may have {limit} bytes here")));
            }
            match rest.frame().await {
                Some(Ok(frame)) if frame.is_data() => {
                    self.start.extend_from_slice(&frame.into_data().unwrap_or_default())
                }
                last => (self.last, self.rest) = (last, None),
            }
        }
        match self.last {
            Some(Err(_)) => Err(Failure::new(Outcome::Malformed, "the request's body is broken")),
            _ => Ok(Digests::of(&self.start)),
        }
    }
}

/// Only `B` is ever pinned.
impl<B: Body + Unpin> Unpin for RequestBody<B> {}

impl<B: Body<Data = Bytes> + Unpin> Body for RequestBody<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        if !self.start.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(self.start.split().freeze()))));
        }
        match &mut self.rest {
            Some(rest) => Pin::new(rest).poll_frame(context),
            None => Poll::Ready(self.last.take()),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.start.is_empty() && self.last.is_none() && self.rest.as_ref().is_none_or(B::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        let (ahead, rest) = (self.start.len() as u64, self.rest.as_ref().map_or(SizeHint::with_exact(0), B::size_hint));
        let mut hint = SizeHint::new();
        hint.set_lower(rest.lower().saturating_add(ahead));
        rest.upper().into_iter().for_each(|upper| hint.set_upper(upper.saturating_add(ahead)));
        hint
    }
}
