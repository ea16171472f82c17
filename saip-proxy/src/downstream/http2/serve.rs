//! Answers the streams of an HTTP/2 connection, each in a task of its own.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, ready};

use bytes::Bytes;
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream};
use http::request::Parts;
use http::{Method, Request, Response, header};
use http_body::Body;

use super::frames::FrameScanner;
use super::gathered::{Gathered, Gathering};
use super::scanned::Scanned;
use crate::body::ResponseBody;
use crate::connection::Connection;
use crate::downstream::date;
use crate::downstream::incoming::Incoming;
use crate::downstream::respond::respond;
use crate::exchange::Exchange;
use crate::handler::Handler;
use crate::settings::BUFFER_BYTES;
use crate::target::Target;
use crate::transport::Transport;
use crate::upstream::headers::has_token;
use crate::wire::h2_body::{self, H2Body};

const MAX_STREAMS: u32 = 128;
/// The flow-control windows, which bound what a client's uploads hold here.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 1 << 20;

/// One request, and the way back to its client.
struct Stream<H: Handler> {
    handler: Rc<H>,
    exchange: Rc<Exchange<H::State>>,
    head: Parts,
    target: Target,
    body: Incoming,
    reply: SendResponse<Bytes>,
}

/// The error is `InvalidData` if the client has broken the protocol.
pub async fn serve<H: Handler>(
    handler: &Rc<H>,
    connection: &Rc<Connection<H::State>>,
    stream: Box<dyn Transport>,
) -> io::Result<()> {
    let gathered = RefCell::new(Gathered::new(stream));
    let mut accepting = pin!(accept_streams(handler, connection, Gathering(&gathered)));
    poll_fn(|context| match (accepting.as_mut().poll(context), gathered.borrow_mut().poll_send(context)) {
        (Poll::Pending, Poll::Ready(Err(error))) => Poll::Ready(Err(error)),
        (polled, _) => polled,
    })
    .await
}

async fn accept_streams<H: Handler>(
    handler: &Rc<H>,
    connection: &Rc<Connection<H::State>>,
    stream: Gathering<'_>,
) -> io::Result<()> {
    // h2 refuses a larger head with no cause, so it lets through some that are then refused with one.
    let max_head = 2 * handler.server().limits.get().header_bytes;
    let mut builder = Builder::new();
    builder
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(max_head as u32)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buffer_size(BUFFER_BYTES);
    let scanner = RefCell::new(FrameScanner::new(max_head));
    let mut http = builder.handshake(Scanned::new(stream, &scanner)).await.map_err(blame)?;
    let (mut is_finishing, mut ending) = (false, Ok(()));
    poll_fn(|context| {
        if connection.announces_close() && !std::mem::replace(&mut is_finishing, true) {
            http.graceful_shutdown();
        }
        while let Some((request, reply)) = ready!(http.poll_accept(context)).transpose().map_err(blame)? {
            match scanner.borrow_mut().take_path(reply.stream_id().as_u32()) {
                Ok(path) => Stream::start(handler, connection, request, path, reply),
                Err(cause) => {
                    http.abrupt_shutdown(Reason::PROTOCOL_ERROR);
                    ending = Err(io::Error::new(io::ErrorKind::InvalidData, cause));
                }
            }
        }
        Poll::Ready(std::mem::replace(&mut ending, Ok(())))
    })
    .await
}

fn blame(error: h2::Error) -> io::Error {
    io::Error::new(if error.is_library() { io::ErrorKind::InvalidData } else { io::ErrorKind::Other }, error)
}

impl<H: Handler> Stream<H> {
    fn start(
        handler: &Rc<H>,
        connection: &Rc<Connection<H::State>>,
        request: Request<RecvStream>,
        raw_path: Option<Bytes>,
        reply: SendResponse<Bytes>,
    ) {
        let (head, body) = request.into_parts();
        let path = || head.uri.path_and_query().cloned().map_or_else(|| Target::new(Bytes::new()), Target::from);
        let target = raw_path.map_or_else(path, Target::new);
        let body = Incoming::http2(H2Body::new(body, &head.headers), handler.server().timeouts.get().header);
        let exchange = Exchange::begin(handler.server(), connection);
        let stream = Self { handler: handler.clone(), exchange, head, target, body, reply };
        // The future has some kilobytes, which tokio would copy five times. With its room made first, it is built there.
        let room = Box::new_uninit();
        tokio::task::spawn_local(Box::into_pin(Box::write(room, stream.answer())));
    }

    /// It gives up as soon as the client resets the stream.
    async fn answer(mut self) -> Option<()> {
        let (exchange, reply, mut body) = (self.exchange, &mut self.reply, self.body);
        if !body.is_end_stream() && has_token(&self.head.headers, &header::EXPECT, "100-continue") {
            body.on_first_read(exchange.invitation().await);
        }
        let response = {
            let mut responding = pin!(respond(&*self.handler, &exchange, &mut self.head, &mut self.target, body));
            let answered = poll_fn(|context| {
                let polled = responding.as_mut().poll(context);
                // It fails only for a stream that has been reset.
                exchange.interims.take().into_iter().for_each(|interim| drop(reply.send_informational(interim)));
                if polled.is_pending() { reply.poll_reset(context).map(|_| None) } else { polled.map(Some) }
            });
            answered.await?
        };
        exchange.status.set(Some(response.status()));
        let (mut head, content) = response.into_parts();
        date::ensure(&mut head.headers);
        let is_bare = self.head.method == Method::HEAD || content.is_end_stream();
        if let Some(length @ 1..) = content.size_hint().exact()
            && !head.headers.contains_key(header::CONTENT_LENGTH)
        {
            head.headers.try_insert(header::CONTENT_LENGTH, length.into()).ok()?;
        }
        let stream = reply.send_response(Response::from_parts(head, ()), is_bare).ok()?;
        drop(self.head);
        if is_bare { Some(()) } else { h2_body::send(ResponseBody::new(content, exchange), stream).await }
    }
}
