//! A request's body as it arrives from its client.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use super::http1::client::Client;
use super::http2::lent_body::LentBody;
use crate::wire::framing::Framing;
use crate::wire::h2_body::H2Body;

#[derive(Default)]
pub struct Incoming {
    source: Source,
    /// Tells a client that waits for `100 Continue` to go on.
    on_first_read: Option<Box<dyn FnOnce()>>,
}

#[derive(Default)]
enum Source {
    #[default]
    Ended,
    /// The connection belongs to its own task, and closes with that.
    Http1(Weak<RefCell<Client>>, Framing),
    Http2(LentBody),
}

impl Incoming {
    pub(crate) fn http1(client: &Rc<RefCell<Client>>, framing: Framing) -> Self {
        client.borrow_mut().begin_body(framing);
        let source =
            if framing == Framing::Ended { Source::Ended } else { Source::Http1(Rc::downgrade(client), framing) };
        Self { source, on_first_read: None }
    }

    /// What nobody reads of it is discarded for up to `discard_for`.
    pub(crate) fn http2(body: H2Body, discard_for: Duration) -> Self {
        let source = if body.is_end_stream() { Source::Ended } else { Source::Http2(LentBody::new(body, discard_for)) };
        Self { source, on_first_read: None }
    }

    pub(crate) fn on_first_read(&mut self, action: impl FnOnce() + 'static) {
        self.on_first_read = Some(Box::new(action));
    }

    /// For a reader that looks for the body before it wants the client to send it.
    pub(crate) fn take_invitation(&mut self) -> Option<Box<dyn FnOnce()>> {
        self.on_first_read.take()
    }
}

impl Body for Incoming {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.on_first_read.take().into_iter().for_each(|action| action());
        match &mut self.source {
            Source::Ended => Poll::Ready(None),
            Source::Http1(client, framing) => {
                let client = client.upgrade().ok_or(io::ErrorKind::ConnectionAborted)?;
                let frame = ready!(client.borrow_mut().poll_frame(context))?;
                *framing = client.borrow().framing();
                // What follows on the connection is another request's.
                if *framing == Framing::Ended {
                    self.source = Source::Ended;
                }
                Poll::Ready(frame.map(Ok))
            }
            Source::Http2(lent) => Pin::new(lent.body_mut()).poll_frame(context).map_err(io::Error::other),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Source::Ended => true,
            Source::Http1(..) => false,
            Source::Http2(lent) => lent.body().is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::Ended => SizeHint::with_exact(0),
            Source::Http1(_, framing) => framing.size_hint(),
            Source::Http2(lent) => lent.body().size_hint(),
        }
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        if let Self::Http1(client, _) = self
            && let Some(client) = client.upgrade()
        {
            client.borrow_mut().release_body();
        }
    }
}
