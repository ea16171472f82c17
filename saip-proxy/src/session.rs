//! One connection from its first byte to its close: PROXY header, TLS, then HTTP/1, HTTP/2 or SMTP.

use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::rc::Rc;

use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::connection::{Connection, Exchange, Order, Peer};
use super::proxy_protocol::{self, Preamble};
use super::socket::ClientSocket;
use super::watchdog::{self, Lapse};
use super::{Door, service, smtp};
use crate::config::Role;
use crate::kernel::flow_key;
use crate::upstream::{BUFFER_BYTES, LocalExecutor};

const MAX_STREAMS: u32 = 128;
/// HTTP/2's flow-control windows, which bound what a client's uploads hold here.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 1 << 20;

pub trait Transport: AsyncRead + AsyncWrite + Unpin + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + 'static> Transport for T {}

/// Takes a connection out of the registry however its task ends.
struct Session {
    door: Rc<Door>,
    connection: Rc<Connection>,
}

pub fn start(door: Rc<Door>, stream: TcpStream, (peer, local): (SocketAddr, SocketAddr)) {
    let address = peer.ip().to_canonical();
    let first_peer = Peer { address, is_trusted: door.listener.trusts(address) };
    let connection = Rc::new(Connection::new(flow_key(peer, local), first_peer, door.listener.tls.is_some()));
    door.worker.registry.insert(connection.clone());
    let session = Session { door, connection };
    tokio::task::spawn_local(async move {
        let Session { door, connection } = &session;
        let mut talk = pin!(session.talk(ClientSocket::new(stream, connection.clone()), (peer, local)));
        tokio::select! {
            biased;
            result = &mut talk => match result {
                Err(error) if error.kind() == io::ErrorKind::InvalidData => session.complain(&error),
                _ => {}
            },
            lapse = watchdog::watch(connection, &door.worker.timeouts) => {
                tracing::debug!(client = %address, "closing a connection: {lapse:?}");
                if lapse == Lapse::Send {
                    connection.give(Order::Abort);
                }
            }
        }
    });
}

impl Session {
    async fn talk(&self, mut socket: ClientSocket, ends: (SocketAddr, SocketAddr)) -> io::Result<()> {
        let listener = &self.door.listener;
        // A mail client waits to be greeted, so there is no telling whether a header is still to come.
        if self.connection.is_from_proxy && listener.proxy_protocol.unwrap_or(listener.speaks_http()) {
            self.read_proxy_header(&mut socket).await?;
        }
        if let Role::Smtp(mail) = &listener.role {
            return Box::pin(smtp::serve(&self.door, mail, &self.connection, socket, ends)).await;
        }
        // Each branch is boxed, so that a connection holds only the state of its own protocol.
        let Some(tls) = &self.door.listener.tls else {
            let is_http2 = socket.peek(4).await?.starts_with(b"PRI ");
            return self.speak(socket, is_http2).await;
        };
        socket.peek(1).await?;
        let stream = Box::pin(tls.acceptor().accept(socket)).await?;
        self.connection.certify(tls, stream.get_ref().1);
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        self.speak(Box::new(stream), is_http2).await
    }

    async fn read_proxy_header(&self, socket: &mut ClientSocket) -> io::Result<()> {
        let invalid = |cause: &str| Err(io::Error::new(io::ErrorKind::InvalidData, cause));
        let mut needed = 1;
        loop {
            match proxy_protocol::parse(socket.peek(needed).await?) {
                Preamble::Needs(len) => needed = len,
                Preamble::None if self.door.listener.proxy_protocol.is_none() => return Ok(()),
                Preamble::None => return invalid("the connection lacks the PROXY header that proxy_protocol requires"),
                Preamble::Broken => return invalid("the PROXY header is malformed"),
                Preamble::Header { len, client } => {
                    socket.skip(len);
                    // The proxy passes its client's bytes on unread, so their headers are the client's.
                    if let Some(address) = client {
                        self.connection.peer.set(Peer { address, is_trusted: self.door.listener.trusts(address) });
                    }
                    return Ok(());
                }
            }
        }
    }

    fn speak<'a>(
        &'a self,
        transport: impl Transport,
        is_http2: bool,
    ) -> Pin<Box<dyn Future<Output = io::Result<()>> + 'a>> {
        self.connection.is_http2.set(is_http2);
        if is_http2 { Box::pin(self.speak_http2(transport)) } else { Box::pin(self.speak_http1(transport)) }
    }

    async fn speak_http1(&self, transport: impl Transport) -> io::Result<()> {
        let limits = self.door.worker.limits;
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
        let mut http = builder.serve_connection(TokioIo::new(transport), service_fn(self.responder()));
        let mut is_finishing = false;
        let result = std::future::poll_fn(|context| {
            if self.should_finish(&mut is_finishing) {
                Pin::new(&mut http).graceful_shutdown();
            }
            http.poll_without_shutdown(context)
        })
        .await;
        let parts = http.into_parts();
        let mut transport = parts.io.into_inner();

        match (result, self.connection.tunnel.take()) {
            (Ok(()), Some((tunnel, _exchange))) => {
                self.connection.activity.is_tunnel.set(true);
                return Box::pin(tunnel.join(transport, parts.read_buf)).await;
            }
            (Err(error), _) if error.is_parse() => self.complain(&error),
            (Err(_), _) => {
                // For an answer that broke off, an orderly close could pass for its end.
                self.connection.give(Order::Abort);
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

    async fn speak_http2(&self, transport: impl Transport) -> io::Result<()> {
        let mut builder = http2::Builder::new(LocalExecutor);
        builder
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(self.door.worker.limits.header_bytes as u32)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(BUFFER_BYTES);
        let mut http = pin!(builder.serve_connection(TokioIo::new(transport), service_fn(self.responder())));
        let mut is_finishing = false;
        let result = std::future::poll_fn(|context| {
            if self.should_finish(&mut is_finishing) {
                http.as_mut().graceful_shutdown();
            }
            http.as_mut().poll(context)
        });
        result.await.map_err(io::Error::other)
    }

    fn responder(&self) -> impl Fn(http::Request<hyper::body::Incoming>) -> service::Responding + use<> {
        let (door, connection) = (self.door.clone(), self.connection.clone());
        move |request| service::respond(door.clone(), Exchange::begin(&door.worker, &connection), request)
    }

    /// True once. A new connection first gets the chance to make its request.
    fn should_finish(&self, is_finishing: &mut bool) -> bool {
        let is_due = matches!(self.connection.order.get(), Order::Finish { .. })
            && self.connection.activity.has_had_request.get();
        is_due && !std::mem::replace(is_finishing, true)
    }

    fn complain(&self, cause: &dyn std::fmt::Display) {
        if self.door.worker.troubles.client.admits() {
            tracing::info!(client = %self.connection.peer.get().address, cause = cause.to_string(), "refused a connection");
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // The tunnel's exchange points back at the connection.
        self.connection.tunnel.take();
        self.door.worker.registry.remove(&self.connection);
    }
}
