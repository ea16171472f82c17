//! An answer's body on its way from the upstream.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::pool::Lease;
use super::stall::Stall;
use super::{Pool, UpstreamError};

/// Its connection goes back to the pool if it is read to the end, and is closed otherwise.
pub struct Download {
    incoming: Incoming,
    stall: Stall,
    has_ended: bool,
    pool: Rc<Pool>,
    lease: Option<Lease>,
    is_reusable: bool,
}

impl Download {
    pub(super) fn new(incoming: Incoming, pool: Rc<Pool>, lease: Lease, is_reusable: bool) -> Self {
        Self {
            incoming,
            stall: Stall::new(pool.timeouts.stream),
            has_ended: false,
            pool,
            lease: Some(lease),
            is_reusable,
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = UpstreamError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, UpstreamError>>> {
        let polled = Pin::new(&mut self.incoming).poll_frame(context);
        let Some(frame) = ready!(self.stall.watch(context, polled)) else {
            return Poll::Ready(Some(Err(UpstreamError::Timeout("stream"))));
        };
        self.has_ended = frame.as_ref().is_none_or(|frame| frame.as_ref().is_ok_and(Frame::is_trailers));
        Poll::Ready(frame.map(|frame| frame.map_err(UpstreamError::Exchange)))
    }

    fn is_end_stream(&self) -> bool {
        self.incoming.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming.size_hint()
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if let Some(Lease::Http1(link)) = self.lease.take()
            && self.is_reusable
            && (self.has_ended || self.incoming.is_end_stream())
        {
            self.pool.give_back(link);
        }
    }
}
