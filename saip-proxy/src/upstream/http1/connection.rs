//! One HTTP/1.1 connection to the upstream.

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Response};
use http_body::{Frame, SizeHint};
use saip_limits::clock::{monotonic, nanoseconds};
use tokio::io::AsyncWrite;
use tokio::task::coop::unconstrained;

use super::receive;
use super::send::RequestWriter;
use crate::transport::Transport;
use crate::upstream::error::UpstreamError;
use crate::upstream::idle_timeout::IdleTimeout;
use crate::upstream::private::Owner;
use crate::upstream::request::PreparedRequest;
use crate::wire::framing::{Framing, Step};
use crate::wire::read_buffer::ReadBuffer;

/// How long before the upstream would close an idle connection it is given up, so that no request meets the close.
const CLOSE_MARGIN: Duration = Duration::from_secs(1);

/// One connection, and the exchange that is under way on it.
pub struct Http1 {
    stream: Box<dyn Transport>,
    writer: RequestWriter,
    buffer: ReadBuffer,
    framing: Framing,
    /// Whether the upstream will take another request after this answer.
    stays_open: bool,
    /// When it gets no more requests, if the upstream has said how long it keeps it.
    reusable_until: Option<u64>,
    head_wait: IdleTimeout,
    /// The only client that may use it, once one has logged in on it.
    pub owner: Option<Owner<Self>>,
}

impl Http1 {
    pub fn new(stream: impl Transport, timeout: Duration) -> Box<Self> {
        Box::new(Self {
            stream: Box::new(stream),
            writer: RequestWriter::default(),
            buffer: ReadBuffer::default(),
            framing: Framing::Ended,
            stays_open: true,
            reusable_until: None,
            head_wait: IdleTimeout::new(timeout),
            owner: None,
        })
    }

    /// Sends a request, and waits for the head of its answer. The upload may go on after that.
    pub async fn exchange(&mut self, prepared: &PreparedRequest<'_>) -> Result<Response<()>, UpstreamError> {
        self.writer.start(prepared);
        self.stays_open = false;
        std::future::poll_fn(|context| {
            let head = self.poll_head(context, prepared);
            // The time for an answer counts from when the upstream last took some of the body.
            if self.writer.take_progress() {
                self.head_wait.restart();
            }
            if head.is_pending() && self.writer.waits_for_client() {
                return Poll::Pending;
            }
            self.head_wait.watch(context, head).map(|head| head.unwrap_or(Err(UpstreamError::Timeout("response"))))
        })
        .await
    }

    fn poll_head(
        &mut self,
        context: &mut Context<'_>,
        prepared: &PreparedRequest<'_>,
    ) -> Poll<Result<Response<()>, UpstreamError>> {
        loop {
            match receive::head(&mut self.buffer.bytes, prepared.head.method == Method::HEAD)? {
                Some(head) if head.is_interim() => {
                    self.head_wait.restart();
                    prepared.pass_interim(head.response);
                }
                Some(head) => {
                    (self.framing, self.stays_open) = (head.framing, head.stays_open);
                    // The upstream's clock may start long before a slow client has read the body.
                    self.reusable_until =
                        head.keep_alive.map(|time| monotonic() + nanoseconds(time - CLOSE_MARGIN.min(time / 2)));
                    return Poll::Ready(Ok(head.response));
                }
                None => {
                    let _ = self.writer.poll_send(&mut *self.stream, context)?;
                    if ready!(self.poll_read(context))? == 0 {
                        return Poll::Ready(Err(UpstreamError::Io(io::ErrorKind::UnexpectedEof.into())));
                    }
                }
            }
        }
    }

    pub fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, UpstreamError>>> {
        loop {
            let mut is_sloppy = false;
            let step = self.framing.step_leniently(&mut self.buffer.bytes, &mut is_sloppy);
            // What follows such an answer is not trusted.
            self.stays_open &= !is_sloppy;
            match step.map_err(|_| UpstreamError::Protocol("its chunks are malformed"))? {
                Step::Frame(frame) => return Poll::Ready(Some(Ok(frame))),
                Step::End => return Poll::Ready(None),
                Step::NeedsMore if ready!(self.poll_read(context))? > 0 => {}
                Step::NeedsMore if self.framing == Framing::UntilClosed => self.framing = Framing::Ended,
                Step::NeedsMore => return Poll::Ready(Some(Err(UpstreamError::Protocol("its answer broke off")))),
            }
        }
    }

    pub fn has_ended(&self) -> bool {
        self.framing == Framing::Ended
    }

    pub fn size_hint(&self) -> SizeHint {
        self.framing.size_hint()
    }

    pub fn is_uploading(&self) -> bool {
        !self.writer.is_done()
    }

    pub fn has_sent_anything(&self) -> bool {
        self.writer.has_written()
    }

    /// Sends the rest of a request whose answer has begun. If that fails, the upstream is shown the
    /// request's end, and can do with its answer as it likes.
    pub fn poll_upload(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let sent = self.writer.poll_send(&mut *self.stream, context);
        if self.writer.take_progress() || self.writer.waits_for_client() {
            self.head_wait.restart();
        }
        if !matches!(ready!(self.head_wait.watch(context, sent)), Some(Ok(()))) {
            let _ = Pin::new(&mut self.stream).poll_shutdown(context);
        }
        Poll::Ready(())
    }

    /// Whether the last exchange has ended cleanly. It also gives large buffers back.
    pub fn make_idle(&mut self) -> bool {
        self.buffer.shrink();
        self.stays_open && self.has_ended() && self.buffer.bytes.is_empty() && self.writer.make_idle()
    }

    /// Whether the upstream is not about to close it, and nothing has come while it was idle. That costs a system call
    /// only if something has.
    pub fn is_reusable(&mut self) -> bool {
        if self.reusable_until.is_some_and(|until| until <= monotonic()) {
            return false;
        }
        let read = unconstrained(std::future::poll_fn(|context| self.poll_read(context)));
        pin!(read).poll(&mut Context::from_waker(Waker::noop())).is_pending()
    }

    /// The connection after a switch of protocols, and what has come on it already.
    pub fn into_tunnel(self) -> (Box<dyn Transport>, Bytes) {
        (self.stream, self.buffer.bytes.freeze())
    }

    fn poll_read(&mut self, context: &mut Context<'_>) -> Poll<Result<usize, UpstreamError>> {
        self.buffer.poll_fill(&mut *self.stream, context).map_err(UpstreamError::Io)
    }
}
