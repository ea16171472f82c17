//! One connection from its first byte to its close: PROXY header, TLS, then HTTP/1, HTTP/2 or the handler's own protocol.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;

use http::{Method, Request, Response, StatusCode};
use hyper::body::{Body, Incoming};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use saip_limits::clock::monotonic;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::body::{Content, ResponseBody};
use crate::connection::{Connection, Endpoints, Peer, Shutdown};
use crate::exchange::Exchange;
use crate::executor::LocalExecutor;
use crate::fragment::{Http1Scanner, Http2Scanner, Inspect};
use crate::handler::Handler;
use crate::lookahead::Lookahead;
use crate::proxy_protocol::{self, Preamble};
use crate::settings::BUFFER_BYTES;
use crate::socket::ClientSocket;
use crate::target::validate_head;
use crate::transport::Transport;
use crate::watchdog::{self, CloseReason};

const MAX_STREAMS: u32 = 128;
/// HTTP/2's flow-control windows, which bound what a client's uploads hold here.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 1 << 20;

type Responding<S> = Pin<Box<dyn Future<Output = Result<Response<ResponseBody<S>>, Infallible>>>>;

/// Takes a connection out of the table however its task ends.
struct Session<H: Handler> {
    handler: Rc<H>,
    connection: Rc<Connection<H::State>>,
}

pub fn start(handler: Rc<impl Handler>, stream: TcpStream, endpoints: Endpoints) {
    let address = endpoints.remote.ip();
    let first_peer = Peer { address, is_trusted: handler.settings().trusts(address) };
    let connection =
        Rc::new(Connection::new(endpoints, first_peer, handler.settings().tls.is_some(), Default::default()));
    handler.server().connections.insert(connection.clone());
    let session = Session { handler, connection };
    tokio::task::spawn_local(async move {
        let Session { handler, connection } = &session;
        let mut run = pin!(session.run(ClientSocket::new(stream, connection.clone())));
        tokio::select! {
            biased;
            result = &mut run => match result {
                Err(error) if error.kind() == io::ErrorKind::InvalidData => session.log_refusal(&error),
                _ => {}
            },
            reason = watchdog::watch(connection, &handler.server().timeouts) => {
                tracing::debug!(client = %address, "closing a connection: {reason:?}");
                if matches!(reason, CloseReason::Send | CloseReason::ClientLeft) {
                    connection.shut_down(Shutdown::Abort);
                }
            }
        }
    });
}

impl<H: Handler> Session<H> {
    async fn run(&self, mut socket: ClientSocket<H::State>) -> io::Result<()> {
        let settings = self.handler.settings();
        // A mail client waits to be greeted, so there is no telling whether a header is still to come.
        if self.connection.is_from_proxy && settings.proxy_protocol.unwrap_or(self.handler.speaks_http()) {
            self.read_proxy_header(&mut socket).await?;
        }
        if !self.handler.speaks_http() {
            return Box::pin(self.handler.serve_stream(&self.connection, socket)).await;
        }
        // Each branch is boxed, so that a connection holds only the state of its own protocol.
        let Some(tls) = &settings.tls else {
            let is_http2 = socket.peek(4).await?.starts_with(b"PRI ");
            return self.serve_either_http(socket, is_http2).await;
        };
        socket.peek(1).await?;
        let stream = Box::pin(tls.acceptor().accept(socket)).await?;
        self.connection.certify(tls, stream.get_ref().1);
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        self.serve_either_http(Box::new(stream), is_http2).await
    }

    async fn read_proxy_header(&self, socket: &mut ClientSocket<H::State>) -> io::Result<()> {
        let invalid = |cause: &str| Err(io::Error::new(io::ErrorKind::InvalidData, cause));
        let mut needed = 1;
        loop {
            match proxy_protocol::parse(socket.peek(needed).await?) {
                Preamble::Needs(len) => needed = len,
                Preamble::None if self.handler.settings().proxy_protocol.is_none() => return Ok(()),
                Preamble::None => return invalid("the connection lacks the PROXY header that proxy_protocol requires"),
                Preamble::Broken => return invalid("the PROXY header is malformed"),
                Preamble::Header { len, client } => {
                    socket.skip(len);
                    // The proxy passes its client's bytes on unread, so their headers are the client's.
                    if let Some(address) = client {
                        self.connection.peer.set(Peer { address, is_trusted: self.handler.settings().trusts(address) });
                    }
                    return Ok(());
                }
            }
        }
    }

    fn serve_either_http<'a>(
        &'a self,
        transport: impl Transport,
        is_http2: bool,
    ) -> Pin<Box<dyn Future<Output = io::Result<()>> + 'a>> {
        self.connection.is_http2.set(is_http2);
        if is_http2 { Box::pin(self.serve_http2(transport)) } else { Box::pin(self.serve_http1(transport)) }
    }

    async fn serve_http1(&self, transport: impl Transport) -> io::Result<()> {
        let limits = self.handler.server().limits;
        let mut builder = http1::Builder::new();
        builder
            .max_header_size(limits.header_bytes)
            .max_buf_size(limits.header_bytes.max(BUFFER_BYTES))
            .half_close(true)
            .header_read_timeout(None);
        // hyper keeps its default of 100 on the stack, and any other number on the heap.
        if limits.header_count != 100 {
            builder.max_headers(limits.header_count);
        }
        let (scanner, client) = (RefCell::new(Http1Scanner::default()), Lookahead::new(transport));
        let transport = Inspect::new(&client, |bytes| {
            scanner.borrow_mut().scan(bytes);
            Ok(())
        });
        let service = service_fn(|request| self.respond(request, scanner.borrow_mut().take_next()));
        let mut http = builder.serve_connection(TokioIo::new(transport), service);
        let mut is_finishing = false;
        let result = std::future::poll_fn(|context| {
            if self.should_finish(&mut is_finishing) {
                Pin::new(&mut http).graceful_shutdown();
            }
            let polled = http.poll_without_shutdown(context);
            let activity = &self.connection.activity;
            // Looking ahead during an upload would break it into single bytes, and hyper sees that one's end itself.
            let is_waiting =
                polled.is_pending() && activity.exchanges.get() > 0 && scanner.borrow().is_between_requests();
            if is_waiting && activity.closed_since.get().is_none() && client.has_ended(context) {
                activity.closed_since.set(Some(monotonic()));
            }
            polled
        })
        .await;
        let parts = http.into_parts();
        let mut transport = parts.io.into_inner().into_inner();

        match (result, self.connection.tunnel.take()) {
            (Ok(()), Some(tunnel)) => {
                self.connection.activity.is_tunnel.set(true);
                return Box::pin(tunnel.join(transport, parts.read_buf)).await;
            }
            (Err(error), _) if error.is_parse() => {
                let is_too_large = error.is_parse_too_large();
                let status =
                    if is_too_large { StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE } else { StatusCode::BAD_REQUEST };
                self.handler.note_unreadable(&self.connection, status);
                self.log_refusal(&error);
            }
            (Err(_), _) => {
                // For an answer that broke off, an orderly close could pass for its end.
                self.connection.shut_down(Shutdown::Abort);
                return Ok(());
            }
            (Ok(()), None) => {}
        }
        // Closing with unread input sends a reset, which can overtake the answer. So wait for the
        // client's close, as long as the watchdog allows.
        self.connection.finish();
        transport.shutdown().await?;
        let mut discarded = vec![0; 4096];
        while transport.read(&mut discarded).await? > 0 {}
        Ok(())
    }

    async fn serve_http2(&self, transport: impl Transport) -> io::Result<()> {
        let mut builder = http2::Builder::new(LocalExecutor);
        builder
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(self.handler.server().limits.header_bytes as u32)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(BUFFER_BYTES);
        let mut scanner = Http2Scanner::default();
        let transport =
            Inspect::new(transport, |bytes| scanner.scan(bytes).inspect_err(|error| self.log_refusal(error)));
        let service = service_fn(|request| self.respond(request, false));
        let mut http = pin!(builder.serve_connection(TokioIo::new(transport), service));
        let mut is_finishing = false;
        let result = std::future::poll_fn(|context| {
            if self.should_finish(&mut is_finishing) {
                http.as_mut().graceful_shutdown();
            }
            http.as_mut().poll(context)
        });
        result.await.map_err(io::Error::other)
    }

    /// The request is taken apart here, since each `async fn` that it passed through would hold a copy.
    fn respond(&self, request: Request<Incoming>, has_fragment: bool) -> Responding<H::State> {
        let (handler, exchange) = (self.handler.clone(), Exchange::begin(self.handler.server(), &self.connection));
        let (mut head, body) = request.into_parts();
        Box::pin(async move {
            let response = match validate_head(
                &mut head,
                handler.server().limits.header_count,
                !body.is_end_stream(),
                has_fragment,
            ) {
                Ok(target) => handler.respond(&exchange, &mut head, &target, body).await,
                Err(error) => handler.respond_to_bad_request(&exchange, &head, error),
            };
            exchange.status.set(Some(response.status()));
            // hyper leaves the body out by itself only for HTTP/1.
            let is_bare = head.method == Method::HEAD && exchange.connection.is_http2.get();
            Ok(response
                .map(|content| ResponseBody::new(if is_bare { Content::Whole(None) } else { content }, exchange)))
        })
    }

    /// True once. A new connection first gets the chance to make its request.
    fn should_finish(&self, is_finishing: &mut bool) -> bool {
        let is_due = matches!(self.connection.shutdown.get(), Shutdown::Graceful { .. })
            && self.connection.activity.has_had_request.get();
        is_due && !std::mem::replace(is_finishing, true)
    }

    fn log_refusal(&self, cause: &dyn std::fmt::Display) {
        if self.handler.server().error_log.client.admits() {
            tracing::info!(client = %self.connection.peer.get().address, cause = cause.to_string(), "refused a connection");
        }
    }
}

impl<H: Handler> Drop for Session<H> {
    fn drop(&mut self) {
        // The tunnel's exchange points back at the connection.
        self.connection.tunnel.take();
        self.handler.server().connections.remove(&self.connection);
    }
}
