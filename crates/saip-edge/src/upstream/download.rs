//! An answer's body on its way from the upstream.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::http1::Http1;
use super::pool::Http2;
use super::stall::Stall;
use super::{Pool, UpstreamError};

/// Its connection goes back to the pool if it is read to the end, and is closed otherwise.
pub struct Download {
    /// `None` only while it is being dropped.
    source: Option<Source>,
    stall: Stall,
    pool: Rc<Pool>,
    /// An upstream that refuses a request before its body has ended does not want the rest.
    wants_upload: bool,
}

pub enum Source {
    Http1(Box<Http1>),
    Http2 { body: Incoming, _link: Rc<Http2> },
}

impl Download {
    pub(super) fn new(source: Source, pool: Rc<Pool>, wants_upload: bool) -> Self {
        Self { source: Some(source), stall: Stall::new(pool.timeouts.stream), pool, wants_upload }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = UpstreamError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, UpstreamError>>> {
        let polled = match &mut self.source {
            Some(Source::Http1(link)) => link.poll_frame(context),
            Some(Source::Http2 { body, .. }) => Pin::new(body).poll_frame(context).map_err(UpstreamError::Exchange),
            None => Poll::Ready(None),
        };
        Poll::Ready(ready!(self.stall.watch(context, polled)).unwrap_or(Some(Err(UpstreamError::Timeout("stream")))))
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Some(Source::Http1(link)) => link.has_ended(),
            Some(Source::Http2 { body, .. }) => body.is_end_stream(),
            None => true,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Some(Source::Http1(link)) => link.size_hint(),
            Some(Source::Http2 { body, .. }) => body.size_hint(),
            None => SizeHint::with_exact(0),
        }
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        let Some(Source::Http1(mut link)) = self.source.take() else { return };
        if !link.is_uploading() {
            self.pool.keep(link);
        } else if self.wants_upload && link.has_ended() {
            let pool = self.pool.clone();
            tokio::task::spawn_local(async move {
                link.finish_upload().await;
                pool.keep(link);
            });
        }
    }
}
