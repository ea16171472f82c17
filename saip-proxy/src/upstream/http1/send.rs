//! Writes a request.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderName, header};
use http_body::{Body, Frame};

use crate::transport::Transport;
use crate::upstream::error::UpstreamError;
use crate::upstream::headers;
use crate::upstream::request::PreparedRequest;
use crate::upstream::upload::RequestBody;
use crate::wire::fields;
use crate::wire::output::{Delimiter, Output, WrongLength};

#[derive(Default)]
pub struct RequestWriter {
    output: Output,
    needs_flush: bool,
    /// Until its end has been read.
    body: Option<RequestBody>,
    head_only: &'static [&'static str],
    has_written: bool,
    has_progressed: bool,
    has_failed: bool,
}

impl RequestWriter {
    pub fn start(&mut self, prepared: &PreparedRequest<'_>) {
        let (head, bytes) = (prepared.head, &mut self.output.bytes);
        for part in [head.method.as_str().as_bytes(), b" ", prepared.target.as_bytes(), b" HTTP/1.1\r\n"] {
            bytes.extend_from_slice(part);
        }
        let mut had_length = false;
        fields::write(bytes, &head.headers, head.extensions.get(), |name| {
            had_length |= name == header::CONTENT_LENGTH;
            name != header::CONTENT_LENGTH
        });
        self.body = prepared.upload.as_ref().map(RequestBody::attempt);
        (self.head_only, self.has_written) = (prepared.head_only, false);
        let length = self.body.as_ref().map_or(Some(0), |body| body.size_hint().exact());
        if let Some(length) =
            length.filter(|length| *length > 0 || had_length || headers::usually_has_body(&head.method))
        {
            self.output.write_length(length);
        }
        self.output.end_head(length.map_or(Delimiter::Chunks, Delimiter::Length));
    }

    /// Only the client's fault is an error. An upstream may answer early and close while a body is
    /// still being sent, and that answer has to be read.
    pub fn poll_send(
        &mut self,
        stream: &mut dyn Transport,
        context: &mut Context<'_>,
    ) -> Poll<Result<(), UpstreamError>> {
        while !self.has_failed {
            if !self.output.is_empty() {
                self.has_failed = ready!(self.output.poll_write(stream, context)).is_err();
                (self.has_progressed, self.needs_flush) = (true, true);
                self.has_written |= !self.has_failed;
            } else if self.needs_flush {
                self.has_failed = ready!(Pin::new(&mut *stream).poll_flush(context)).is_err();
                self.needs_flush = false;
            } else if let Some(body) = &mut self.body {
                let frame = ready!(Pin::new(body).poll_frame(context));
                frame.transpose().and_then(|frame| self.encode(frame)).inspect_err(|_| self.has_failed = true)?;
            } else {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }

    pub fn has_written(&self) -> bool {
        self.has_written
    }

    pub fn take_progress(&mut self) -> bool {
        std::mem::take(&mut self.has_progressed)
    }

    pub fn waits_for_client(&self) -> bool {
        !self.has_failed && self.body.as_ref().is_some_and(RequestBody::waits_for_client)
    }

    pub fn is_done(&self) -> bool {
        self.has_failed || (self.output.is_empty() && !self.needs_flush && self.body.is_none())
    }

    /// Whether all has been sent.
    pub fn make_idle(&mut self) -> bool {
        self.output.shrink();
        self.is_done() && !self.has_failed
    }

    fn encode(&mut self, frame: Option<Frame<Bytes>>) -> Result<(), UpstreamError> {
        let added = match frame.map(Frame::into_data) {
            Some(Ok(data)) => self.output.add_data(data),
            last => {
                self.body = None;
                // Some servers merge trailers into the head, where these would change what the request is.
                let is_harmless = |name: &HeaderName| {
                    ![header::CONTENT_LENGTH, header::HOST, header::AUTHORIZATION].contains(name)
                        && !self.head_only.contains(&name.as_str())
                };
                self.output.end_body(last.and_then(Result::err).as_ref().and_then(Frame::trailers_ref), is_harmless)
            }
        };
        added.map_err(|WrongLength| UpstreamError::BodyBroken)
    }
}
