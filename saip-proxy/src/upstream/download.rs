//! An answer's body on its way from the upstream.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header;
use http_body::{Body, Frame, SizeHint};
use tokio::task::AbortHandle;

use super::error::UpstreamError;
use super::headers;
use super::http1::Http1;
use super::http2::Stream;
use super::idle_timeout::IdleTimeout;
use super::pool::Pool;

/// Its connection goes back to the pool if it is read to the end, and is closed otherwise.
pub struct Download {
    /// `None` only while it is being dropped.
    source: Option<Source>,
    idle_timeout: IdleTimeout,
    pool: Rc<Pool>,
    /// An upstream that refuses a request does not want the rest of it.
    wants_upload: bool,
}

pub enum Source {
    Http1(Box<Http1>),
    /// The answer has begun before the request has ended.
    Duplex {
        link: Rc<RefCell<Box<Http1>>>,
        /// The task that goes on sending, so that a client which does not read yet does not hold that up.
        upload: AbortHandle,
    },
    Http2(Stream),
}

impl Download {
    pub(super) fn new(source: Source, pool: Rc<Pool>, wants_upload: bool) -> Self {
        let source = match source {
            Source::Http1(link) if link.is_uploading() => {
                let (link, pool) = (Rc::new(RefCell::new(link)), pool.clone());
                let shared = link.clone();
                let upload = tokio::task::spawn_local(async move {
                    poll_fn(|context| shared.borrow_mut().poll_upload(context)).await;
                    // Whichever direction ends last gives the connection back.
                    Rc::into_inner(shared).into_iter().for_each(|link| pool.keep(link.into_inner()));
                });
                Source::Duplex { link, upload: upload.abort_handle() }
            }
            other => other,
        };
        Self { source: Some(source), idle_timeout: IdleTimeout::new(pool.timeouts.stream), pool, wants_upload }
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
            Some(Source::Duplex { link, .. }) => link.borrow_mut().poll_frame(context),
            Some(Source::Http2(stream)) => {
                Pin::new(&mut stream.body).poll_frame(context).map_err(UpstreamError::Exchange)
            }
            None => Poll::Ready(None),
        };
        let mut frame =
            ready!(self.idle_timeout.watch(context, polled)).ok_or(UpstreamError::Timeout("stream"))?.transpose()?;
        if let Some(trailers) = frame.as_mut().and_then(Frame::trailers_mut) {
            headers::remove(trailers, |name| name == header::CONTENT_LENGTH);
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Some(Source::Http1(link)) => link.has_ended(),
            Some(Source::Duplex { link, .. }) => link.borrow().has_ended(),
            Some(Source::Http2(stream)) => stream.body.is_end_stream(),
            None => true,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Some(Source::Http1(link)) => link.size_hint(),
            Some(Source::Duplex { link, .. }) => link.borrow().size_hint(),
            Some(Source::Http2(stream)) => stream.body.size_hint(),
            None => SizeHint::with_exact(0),
        }
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        match self.source.take() {
            Some(Source::Http1(link)) => self.pool.keep(link),
            Some(Source::Duplex { link, upload }) => {
                if !(self.wants_upload && link.borrow().has_ended()) {
                    upload.abort();
                }
                Rc::into_inner(link).into_iter().for_each(|link| self.pool.keep(link.into_inner()));
            }
            Some(Source::Http2(mut stream)) if self.wants_upload && stream.body.is_end_stream() => {
                stream.upload.release()
            }
            _ => {}
        }
    }
}
