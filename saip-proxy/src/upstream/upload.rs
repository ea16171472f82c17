//! A request's body on its way upstream.

use std::any::Any;
use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::Either;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::error::UpstreamError;
use super::headers;
use super::idle_timeout::IdleTimeout;
use crate::downstream::incoming::Incoming;
use crate::reserved::HeaderFilter;

/// A body up to this size is kept, so that its request can be sent again.
const MAX_KEPT: usize = 64 << 10;
/// How long the upstream has to answer `Expect: 100-continue` before the body is sent anyway.
const CONTINUE_TIMEOUT: Duration = Duration::from_secs(1);

/// A request's body: as it arrives, or from where it has been held.
pub type Payload = Either<Incoming, Pin<Box<dyn Body<Data = Bytes, Error = std::io::Error>>>>;

/// Shared by all attempts to send one request.
pub struct Upload {
    incoming: Payload,
    pub length: Option<u64>,
    /// All that has been read, unless that is too much.
    kept: Option<Vec<u8>>,
    attempt: u8,
    idle_timeout: IdleTimeout,
    gate: Option<Gate>,
    filter: HeaderFilter,
    has_ended: bool,
    has_begun: bool,
    last_progress: Instant,
    /// Set if the fault is the client's.
    pub fault: Option<UpstreamError>,
    _exchange: Rc<dyn Any>,
}

/// Keeps the client's `100 Continue` back until the upstream has offered one.
struct Gate {
    offered: Pin<Box<dyn Future<Output = ()>>>,
    invitation: Option<Box<dyn FnOnce()>>,
}

/// One attempt's view of an [`Upload`].
pub struct RequestBody {
    upload: Rc<RefCell<Upload>>,
    attempt: u8,
    resend: Option<Bytes>,
}

impl Upload {
    pub fn new(incoming: Payload, timeout: Duration, filter: HeaderFilter, exchange: Rc<dyn Any>) -> Self {
        let length = incoming.size_hint().exact();
        Self {
            incoming,
            length,
            kept: length.is_none_or(|length| length <= MAX_KEPT as u64).then(Vec::new),
            attempt: 0,
            idle_timeout: IdleTimeout::new(timeout),
            gate: None,
            filter,
            has_ended: false,
            has_begun: false,
            last_progress: Instant::now(),
            fault: None,
            _exchange: exchange,
        }
    }

    /// The body is not asked for until the result is notified. One that comes unasked is not held back.
    pub fn wait_for_continue(&mut self) -> Arc<Notify> {
        let signal = Arc::new(Notify::new());
        let notified = signal.clone().notified_owned();
        self.gate = Some(Gate {
            offered: Box::pin(async move { tokio::time::timeout(CONTINUE_TIMEOUT, notified).await.unwrap_or(()) }),
            invitation: if let Either::Left(incoming) = &mut self.incoming { incoming.take_invitation() } else { None },
        });
        signal
    }

    fn has_ended(&self) -> bool {
        self.has_ended || self.incoming.is_end_stream()
    }

    pub fn can_restart(&self) -> bool {
        (self.kept.is_some() || !self.has_begun) && self.fault.is_none()
    }

    pub fn waits_for_client(&self) -> bool {
        self.idle_timeout.is_waiting()
    }

    /// Since when it has been the upstream's turn.
    pub fn waiting_since(&self) -> Instant {
        if self.waits_for_client() { Instant::now() } else { self.last_progress }
    }

    fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, UpstreamError>>> {
        let polled = Pin::new(&mut self.incoming).poll_frame(context);
        if let Some(gate) = &mut self.gate {
            if polled.is_pending() {
                ready!(gate.offered.as_mut().poll(context));
            }
            gate.invitation.take().into_iter().for_each(|invite| invite());
            self.gate = None;
        }
        let watched = ready!(self.idle_timeout.watch(context, polled));
        (self.last_progress, self.has_begun) = (Instant::now(), true);
        let mut frame = match watched {
            Some(Some(Ok(frame))) => frame,
            Some(None) => {
                self.has_ended = true;
                return Poll::Ready(None);
            }
            failed => {
                self.fault =
                    Some(if failed.is_some() { UpstreamError::BodyBroken } else { UpstreamError::BodyStalled });
                return Poll::Ready(Some(Err(UpstreamError::BodyBroken)));
            }
        };
        match (frame.data_ref(), &mut self.kept) {
            (Some(data), Some(kept)) if kept.len() + data.len() <= MAX_KEPT => kept.extend_from_slice(data),
            _ => self.kept = None,
        }
        if let Some(trailers) = frame.trailers_mut() {
            headers::remove(trailers, |name| self.filter.removes(name));
            self.has_ended = true;
        }
        Poll::Ready(Some(Ok(frame)))
    }
}

impl RequestBody {
    pub fn waits_for_client(&self) -> bool {
        self.upload.borrow().waits_for_client()
    }

    /// The body from its start. An earlier attempt gets no more of it.
    pub fn attempt(shared: &Rc<RefCell<Upload>>) -> Self {
        let mut upload = shared.borrow_mut();
        upload.attempt += 1;
        let resend = upload.kept.as_deref().filter(|kept| !kept.is_empty()).map(Bytes::copy_from_slice);
        Self { upload: shared.clone(), attempt: upload.attempt, resend }
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = UpstreamError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, UpstreamError>>> {
        if let Some(data) = self.resend.take() {
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        match self.upload.borrow_mut() {
            upload if upload.attempt != self.attempt => Poll::Ready(Some(Err(UpstreamError::BodyBroken))),
            mut upload if !upload.has_ended => upload.poll_frame(context),
            _ => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.resend.is_none() && self.upload.borrow().has_ended()
    }

    /// The whole length, however much has been read.
    fn size_hint(&self) -> SizeHint {
        self.upload.borrow().length.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use http_body_util::{BodyExt, Full};

    use super::*;
    use crate::reserved::ReservedHeaders;

    #[tokio::test]
    async fn a_body_that_has_not_waited_for_100_is_not_held_back_either() {
        static NONE: ReservedHeaders = ReservedHeaders { is_own: |_| false, head_only: &[] };
        let body = Payload::Right(Box::pin(Full::from("hi").map_err(|never| match never {})));
        let filter = HeaderFilter { reserved: &NONE, is_peer_trusted: false };
        let mut upload = Upload::new(body, Duration::from_secs(60), filter, Rc::new(()));
        upload.wait_for_continue();
        let polled = upload.poll_frame(&mut Context::from_waker(Waker::noop()));
        assert!(matches!(polled, Poll::Ready(Some(Ok(frame))) if frame.data_ref().unwrap() == "hi"));
    }
}
