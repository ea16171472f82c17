//! Writes a request. Its framing is made here from what the body really is, so it is never ambiguous.

use std::io::Write;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, Method, header};
use hyper::body::{Body, Frame};

use crate::transport::Transport;
use crate::upstream::error::UpstreamError;
use crate::upstream::request::PreparedRequest;
use crate::upstream::upload::RequestBody;

/// An idle connection keeps a buffer of up to this size.
const MAX_IDLE_BUFFER: usize = 8 << 10;

#[derive(Default)]
pub struct RequestWriter {
    bytes: Vec<u8>,
    written: usize,
    needs_flush: bool,
    /// Until its end has been read.
    body: Option<RequestBody>,
    /// How much of the promised length is left. `None` for a chunked body.
    left: Option<u64>,
    head_only: &'static [&'static str],
    has_written: bool,
    has_progressed: bool,
    has_failed: bool,
}

impl RequestWriter {
    pub fn start(&mut self, prepared: &PreparedRequest<'_>) {
        let (head, bytes) = (prepared.head, &mut self.bytes);
        for part in [head.method.as_str(), " ", prepared.target.as_str(), " HTTP/1.1\r\n"] {
            bytes.extend_from_slice(part.as_bytes());
        }
        let mut had_length = false;
        write_fields(bytes, &head.headers, |name| {
            had_length |= name == header::CONTENT_LENGTH;
            name != header::CONTENT_LENGTH
        });
        self.body = prepared.upload.as_ref().map(RequestBody::attempt);
        let length = self.body.as_ref().map_or(Some(0), |body| body.size_hint().exact());
        (self.left, self.head_only, self.has_written) = (length, prepared.head_only, false);
        match length {
            // Some servers answer 411 if a method that usually has a body comes without a length.
            Some(0) if !had_length && !matches!(head.method, Method::POST | Method::PUT | Method::PATCH) => {}
            Some(length) => drop(write!(bytes, "content-length: {length}\r\n")),
            None => bytes.extend_from_slice(b"transfer-encoding: chunked\r\n"),
        }
        bytes.extend_from_slice(b"\r\n");
    }

    /// Only the client's fault is an error. An upstream may answer early and close while a body is
    /// still being sent, and that answer has to be read.
    pub fn poll_send(
        &mut self,
        stream: &mut dyn Transport,
        context: &mut Context<'_>,
    ) -> Poll<Result<(), UpstreamError>> {
        while !self.has_failed {
            if self.written < self.bytes.len() {
                let len = ready!(Pin::new(&mut *stream).poll_write(context, &self.bytes[self.written..])).unwrap_or(0);
                (self.written, self.has_failed) = (self.written + len, len == 0);
                (self.has_progressed, self.needs_flush) = (true, true);
                self.has_written |= len > 0;
            } else if self.needs_flush {
                self.has_failed = ready!(Pin::new(&mut *stream).poll_flush(context)).is_err();
                (self.written, self.needs_flush) = (0, false);
                self.bytes.clear();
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
        self.has_failed || (self.bytes.is_empty() && self.body.is_none())
    }

    /// Whether all has been sent.
    pub fn make_idle(&mut self) -> bool {
        if self.bytes.capacity() > MAX_IDLE_BUFFER && self.bytes.is_empty() {
            self.bytes = Vec::new();
        }
        self.is_done() && !self.has_failed
    }

    /// A body that breaks its promised length is an error, or the next request would be read as its end.
    fn encode(&mut self, frame: Option<Frame<Bytes>>) -> Result<(), UpstreamError> {
        match (frame.map(Frame::into_data), &mut self.left) {
            (Some(Ok(data)), Some(left)) => {
                *left = left.checked_sub(data.len() as u64).ok_or(UpstreamError::BodyBroken)?;
                self.bytes.extend_from_slice(&data);
            }
            // An empty chunk would end the body.
            (Some(Ok(data)), None) if data.is_empty() => {}
            (Some(Ok(data)), None) => {
                let _ = write!(self.bytes, "{:x}\r\n", data.len());
                [&data[..], b"\r\n"].into_iter().for_each(|part| self.bytes.extend_from_slice(part));
            }
            (_, Some(1..)) => return Err(UpstreamError::BodyBroken),
            (last, _) => self.end(&last.and_then(|last| last.err()?.into_trailers().ok()).unwrap_or_default()),
        }
        Ok(())
    }

    fn end(&mut self, trailers: &HeaderMap) {
        self.body = None;
        if self.left.is_none() {
            // Some servers merge trailers into the head, where these would change what the request is.
            let is_harmless = |name: &HeaderName| {
                ![header::CONTENT_LENGTH, header::HOST, header::AUTHORIZATION].contains(name)
                    && !self.head_only.contains(&name.as_str())
            };
            self.bytes.extend_from_slice(b"0\r\n");
            write_fields(&mut self.bytes, trailers, is_harmless);
            self.bytes.extend_from_slice(b"\r\n");
        }
    }
}

/// The types of names and values cannot hold a line ending.
fn write_fields(bytes: &mut Vec<u8>, fields: &HeaderMap, mut is_wanted: impl FnMut(&HeaderName) -> bool) {
    for (name, value) in fields.iter().filter(|(name, _)| is_wanted(name)) {
        bytes.extend_from_slice(name.as_str().as_bytes());
        bytes.extend_from_slice(b": ");
        bytes.extend_from_slice(value.as_bytes());
        bytes.extend_from_slice(b"\r\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_must_have_exactly_the_length_that_was_promised() {
        let is_sent = |data: &'static str, end| {
            let mut writer = RequestWriter { left: Some(2), ..RequestWriter::default() };
            writer.encode(Some(Frame::data(data.into()))).and_then(|()| writer.encode(end)).is_ok()
        };
        assert_eq!(["a", "ab", "abc"].map(|data| is_sent(data, None)), [false, true, false]);
        assert_eq!(["a", "ab"].map(|data| is_sent(data, Some(Frame::trailers(HeaderMap::new())))), [false, true]);
    }
}
