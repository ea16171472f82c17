//! An HTTP/1 client's stream, which the connection's task shares with whoever reads the request's body.

use std::io;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http_body::Frame;

use crate::transport::Transport;
use crate::wire::framing::{Framing, Step};
use crate::wire::read_buffer::ReadBuffer;

pub struct Client {
    pub stream: Box<dyn Transport>,
    pub buffer: ReadBuffer,
    /// Some clients follow a body with bytes that belong to nothing.
    pub has_had_body: bool,
    /// What is left of the request's body.
    framing: Framing,
    /// Whether an `Incoming` may still read the body.
    is_body_held: bool,
    /// Whether the body's chunks are malformed, so that nothing after them can be read.
    is_broken: bool,
    /// Whether it has closed its side, or reset.
    has_closed: bool,
    connection_task: Waker,
    /// The body's reader while it waits, which may be another task.
    reader: WakeOnDrop,
}

#[derive(Default)]
struct WakeOnDrop(Option<Waker>);

impl Client {
    pub fn new(stream: Box<dyn Transport>, connection_task: Waker) -> Self {
        Self {
            stream,
            buffer: ReadBuffer::default(),
            has_had_body: false,
            framing: Framing::Ended,
            is_body_held: false,
            is_broken: false,
            has_closed: false,
            connection_task,
            reader: WakeOnDrop::default(),
        }
    }

    pub fn framing(&self) -> Framing {
        self.framing
    }

    pub fn is_broken(&self) -> bool {
        self.is_broken
    }

    pub fn begin_body(&mut self, framing: Framing) {
        (self.framing, self.is_body_held) = (framing, framing != Framing::Ended);
        self.has_had_body |= self.is_body_held;
    }

    pub fn release_body(&mut self) {
        (self.is_body_held, self.reader.0) = (false, None);
        self.connection_task.wake_by_ref();
    }

    /// Reads more, and says whether there was any.
    pub fn poll_more(&mut self, context: &mut Context<'_>) -> Poll<bool> {
        if !self.has_closed {
            self.has_closed = !matches!(ready!(self.buffer.poll_fill(&mut *self.stream, context)), Ok(1..));
        }
        Poll::Ready(!self.has_closed)
    }

    pub fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Option<Frame<Bytes>>>> {
        while !self.is_broken {
            match self.framing.step(&mut self.buffer.bytes) {
                Ok(Step::Frame(frame)) => return Poll::Ready(Ok(Some(frame))),
                Ok(Step::End) => return Poll::Ready(Ok(None)),
                Ok(Step::NeedsMore) => match self.poll_more(context) {
                    Poll::Ready(has_more) => self.is_broken = !has_more,
                    Poll::Pending => {
                        self.reader.0 = Some(context.waker().clone());
                        return Poll::Pending;
                    }
                },
                Err(_) => self.is_broken = true,
            }
        }
        Poll::Ready(Err(io::ErrorKind::InvalidData.into()))
    }

    /// Waits until the body's reader has let go of it.
    pub fn poll_released(&self) -> Poll<()> {
        if self.is_body_held { Poll::Pending } else { Poll::Ready(()) }
    }

    /// Whether it has closed or reset, with no further request. If not, the task is woken when it does, unless it has
    /// begun another request first. During an upload it is the body's reader that finds out.
    pub fn has_left(&mut self, context: &mut Context<'_>) -> bool {
        // Some clients end a body with a line ending that belongs to nothing.
        while self.framing == Framing::Ended && b"\r\n".starts_with(&self.buffer.bytes) {
            match self.poll_more(context) {
                Poll::Ready(true) => {}
                polled => return polled.is_ready(),
            }
        }
        self.has_closed && self.is_broken
    }
}

impl Drop for WakeOnDrop {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Waker::wake);
    }
}
