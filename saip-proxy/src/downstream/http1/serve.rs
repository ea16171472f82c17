//! Answers the requests of an HTTP/1 connection, one after another.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use http::{HeaderName, Method, Response, StatusCode, Version, header};
use http_body::Body;
use saip_limits::clock::monotonic;
use tokio::io::AsyncWrite;

use super::answer::{self, Asked};
use super::client::Client;
use super::head::{Head, HeadReader};
use crate::bad_request::BadRequest;
use crate::body::{Content, ResponseBody};
use crate::connection::{Connection, Shutdown};
use crate::downstream::date;
use crate::downstream::incoming::Incoming;
use crate::downstream::respond::respond;
use crate::exchange::Exchange;
use crate::handler::Handler;
use crate::transport::Transport;
use crate::wire::framing::Framing;
use crate::wire::output::{Delimiter, Output};

/// What TCP sends without waiting for an acknowledgement, even with a small first window (RFC 3390).
const FIRST_FLIGHT: usize = 4096;

pub struct Http1Session<'a, H: Handler> {
    handler: &'a H,
    connection: &'a Rc<Connection<H::State>>,
    client: Rc<RefCell<Client>>,
    reader: HeadReader,
    output: Output,
    /// Whether the client holds its body back until it gets `100 Continue`.
    awaits_continue: bool,
}

impl<'a, H: Handler> Http1Session<'a, H> {
    pub async fn new(handler: &'a H, connection: &'a Rc<Connection<H::State>>, stream: Box<dyn Transport>) -> Self {
        let task = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        let client = Rc::new(RefCell::new(Client::new(stream, task)));
        Self {
            handler,
            connection,
            client,
            reader: HeadReader::default(),
            output: Output::default(),
            awaits_continue: false,
        }
    }

    pub async fn serve(mut self) -> io::Result<()> {
        loop {
            let mut head = match poll_fn(|context| self.poll_head(context)).await {
                Some(Ok(head)) => head,
                Some(Err(error)) => return Box::pin(self.refuse(error)).await,
                None => break,
            };
            let exchange = Exchange::begin(self.handler.server(), self.connection);
            let (is_http11, is_head) = (head.parts.version == Version::HTTP_11, head.parts.method == Method::HEAD);
            let asked = Asked { is_http11, is_head, stays_open: head.stays_open };
            let mut body = Incoming::http1(&self.client, head.framing);
            self.awaits_continue = head.expects_continue;
            if head.expects_continue {
                body.on_first_read(exchange.invitation().await);
            }
            let response = {
                let mut responding = pin!(respond(self.handler, &exchange, &mut head.parts, &mut head.target, body));
                poll_fn(|context| self.poll_response(responding.as_mut(), &exchange, asked, context)).await?
            };
            if response.status() == StatusCode::SWITCHING_PROTOCOLS {
                return Box::pin(self.switch(response, exchange)).await;
            }
            if !self.send(response, exchange, asked).await? || !self.discard_body().await {
                if !asked.stays_open && self.needs_no_lingering() {
                    return Ok(());
                }
                break;
            }
            self.output.shrink();
            self.client.borrow_mut().buffer.shrink();
        }
        self.close().await
    }

    /// Answers a head that cannot be read, and closes.
    pub async fn refuse(mut self, error: BadRequest) -> io::Result<()> {
        let exchange = Exchange::begin(self.handler.server(), self.connection);
        let response = self.handler.respond_to_unreadable(&exchange, error);
        self.send(response, exchange, Asked { is_http11: true, is_head: false, stays_open: false }).await?;
        self.close().await
    }

    /// `None` if there will be no more.
    fn poll_head(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Head, BadRequest>>> {
        let client = &mut *self.client.borrow_mut();
        loop {
            if !client.buffer.bytes.is_empty()
                && let Some(read) =
                    self.reader.read(&mut client.buffer.bytes, &self.handler.server().limits.get()).transpose()
            {
                return Poll::Ready(Some(read));
            }
            match client.poll_more(context) {
                Poll::Ready(true) => {}
                Poll::Pending if !(self.connection.is_finishing() && client.buffer.bytes.is_empty()) => {
                    return Poll::Pending;
                }
                _ => return Poll::Ready(None),
            }
        }
    }

    /// Sends the interim responses that come meanwhile.
    fn poll_response(
        &mut self,
        responding: Pin<&mut impl Future<Output = Response<Content>>>,
        exchange: &Exchange<H::State>,
        asked: Asked,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<Response<Content>>> {
        let polled = responding.poll(context);
        for interim in exchange.interims.take().iter().filter(|_| asked.is_http11) {
            self.awaits_continue &= interim.status() != StatusCode::CONTINUE;
            answer::write_informational(&mut self.output, interim);
        }
        if polled.is_pending() {
            ready!(self.poll_flush_and_watch(context))?;
        }
        polled.map(Ok)
    }

    /// Says whether the connection can take another request.
    async fn send(
        &mut self,
        mut response: Response<Content>,
        exchange: Rc<Exchange<H::State>>,
        mut asked: Asked,
    ) -> io::Result<bool> {
        exchange.status.set(Some(response.status()));
        date::ensure(response.headers_mut());
        // There is no telling whether a body that was never invited will come.
        let is_in_doubt =
            |client: &Client| client.is_broken() || (self.awaits_continue && client.framing() != Framing::Ended);
        asked.stays_open &= !self.connection.announces_close() && !is_in_doubt(&self.client.borrow());
        let sequel = answer::write_final(&mut self.output, &response, &response.body().size_hint(), asked);

        let mut body = ResponseBody::new(response.into_body(), exchange);
        let is_whole = sequel.body.is_none() || poll_fn(|context| self.poll_body(&mut body, context)).await?;
        drop(body);
        self.connection.activity.is_last_write.set(is_whole && !sequel.stays_open);
        poll_fn(|context| self.poll_flush(context)).await?;
        if !is_whole && sequel.body == Some(Delimiter::Close) {
            // An orderly close would pass for the answer's end.
            self.connection.shut_down(Shutdown::Abort);
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        Ok(is_whole && sequel.stays_open)
    }

    /// Says whether the body was whole. Its end may still have to be flushed.
    fn poll_body(&mut self, body: &mut ResponseBody<H::State>, context: &mut Context<'_>) -> Poll<io::Result<bool>> {
        let last = loop {
            if !self.output.has_room() {
                ready!(self.poll_flush(context))?;
            }
            if body.is_end_stream() {
                break None;
            }
            let Poll::Ready(frame) = Pin::new(&mut *body).poll_frame(context) else {
                ready!(self.poll_flush_and_watch(context))?;
                return Poll::Pending;
            };
            match frame.map(|frame| frame.map(http_body::Frame::into_data)) {
                None => break None,
                Some(Ok(Err(trailers))) => break trailers.into_trailers().ok(),
                Some(Ok(Ok(data))) => {
                    if self.output.add_data(data).is_err() {
                        return Poll::Ready(Ok(false));
                    }
                }
                Some(Err(_)) => return Poll::Ready(Ok(false)),
            }
        };
        Poll::Ready(Ok(self.output.end_body(last.as_ref(), may_be_trailer).is_ok()))
    }

    fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let stream = &mut self.client.borrow_mut().stream;
        while !self.output.is_empty() {
            ready!(self.output.poll_write(&mut **stream, context))?;
        }
        Pin::new(stream).poll_flush(context)
    }

    /// For while the upstream is waited for. The watchdog ends the wait if the client has left.
    fn poll_flush_and_watch(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_flush(context))?;
        if self.client.borrow_mut().has_left(context) {
            self.connection.activity.closed_since.update(|since| since.or_else(|| Some(monotonic())));
        }
        Poll::Ready(Ok(()))
    }

    /// Reads what nobody wants of the request's body, since many clients read no answer until they have sent it all.
    /// That may take as long as a head. Says whether it has come to its end.
    async fn discard_body(&self) -> bool {
        poll_fn(|_| self.client.borrow().poll_released()).await;
        if self.client.borrow().framing() == Framing::Ended {
            return true;
        }
        let activity = &self.connection.activity;
        activity.head_since.set(Some(monotonic()));
        loop {
            match poll_fn(|context| self.client.borrow_mut().poll_frame(context)).await {
                Ok(Some(_)) => {}
                end => {
                    activity.head_since.set(None);
                    return end.is_ok();
                }
            }
        }
    }

    /// For a client that has said that this request is its last. One with TLS has still to end that. Any bytes that it
    /// sends after the close draw a reset, which would discard the unsent end of a longer answer.
    fn needs_no_lingering(&self) -> bool {
        let (client, activity) = (self.client.borrow(), &self.connection.activity);
        let is_ordinary = !activity.has_begun_tls.get() && self.connection.shutdown.get() == Shutdown::NotRequested;
        is_ordinary && activity.written.get() <= FIRST_FLIGHT && client.buffer.bytes.is_empty() && !client.has_had_body
    }

    async fn switch(mut self, response: Response<Content>, exchange: Rc<Exchange<H::State>>) -> io::Result<()> {
        exchange.status.set(Some(response.status()));
        answer::write_informational(&mut self.output, &response);
        poll_fn(|context| self.poll_flush(context)).await?;
        let (Some(tunnel), Some(client)) = (self.connection.tunnel.take(), Rc::into_inner(self.client)) else {
            return Ok(());
        };
        self.connection.activity.is_tunnel.set(true);
        let Client { stream, buffer, .. } = client.into_inner();
        tunnel.join(stream, buffer.bytes.freeze()).await
    }

    /// Closing with unread input sends a reset, which can overtake the answer. So this waits for the client's close, as
    /// long as the watchdog allows.
    async fn close(self) -> io::Result<()> {
        poll_fn(|context| Pin::new(&mut self.client.borrow_mut().stream).poll_shutdown(context)).await?;
        self.discard_body().await;
        self.connection.finish();
        while poll_fn(|context| self.client.borrow_mut().poll_more(context)).await {
            self.client.borrow_mut().buffer.bytes.clear();
        }
        Ok(())
    }
}

/// Some clients merge trailers into the head, where these would change how the answer is read.
fn may_be_trailer(name: &HeaderName) -> bool {
    ![header::CONTENT_ENCODING, header::CONTENT_RANGE, header::CONTENT_TYPE, header::SET_COOKIE, header::TRAILER]
        .contains(name)
}
