//! One connection from its first byte to its close: PROXY header, TLS, then HTTP/1, HTTP/2 or the handler's own protocol.

use std::io;
use std::pin::pin;
use std::rc::Rc;

use tokio::net::TcpStream;

use crate::bad_request::BadRequest;
use crate::connection::{Connection, Endpoints, Peer, Shutdown};
use crate::downstream::http1::serve::Http1Session;
use crate::downstream::http2;
use crate::handler::Handler;
use crate::managed::CHALLENGE_PROTOCOL;
use crate::proxy_protocol::{self, Preamble};
use crate::socket::ClientSocket;
use crate::transport::Transport;
use crate::watchdog::{self, CloseReason};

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
            return self.serve_http(Box::new(socket), is_http2).await;
        };
        if socket.peek(1).await?[0].is_ascii_uppercase() {
            let error = BadRequest::malformed("this port speaks HTTPS, and the client has used plain HTTP");
            let session = Http1Session::new(&*self.handler, &self.connection, Box::new(socket)).await;
            return Box::pin(session.refuse(error)).await;
        }
        if !self.handler.admit_handshake(&self.connection).await {
            return Ok(());
        }
        self.connection.activity.has_begun_tls.set(true);
        let stream = Box::pin(tls.acceptor().accept(socket)).await?;
        self.connection.certify(tls, stream.get_ref().1);
        let is_http2 = match stream.get_ref().1.alpn_protocol() {
            Some(CHALLENGE_PROTOCOL) => return Ok(()),
            protocol => protocol == Some(b"h2"),
        };
        self.serve_http(Box::new(stream), is_http2).await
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
                Preamble::Header { len, client, is_tls } => {
                    socket.skip(len);
                    self.connection.is_https.update(|is_https| is_https || is_tls);
                    // The proxy passes its client's bytes on unread, so their headers are the client's.
                    if let Some(address) = client {
                        self.connection.peer.set(Peer { address, is_trusted: self.handler.settings().trusts(address) });
                    }
                    return Ok(());
                }
            }
        }
    }

    async fn serve_http(&self, stream: Box<dyn Transport>, is_http2: bool) -> io::Result<()> {
        self.connection.is_http2.set(is_http2);
        if is_http2 {
            Box::pin(http2::serve::serve(&self.handler, &self.connection, stream)).await
        } else {
            Box::pin(Http1Session::new(&*self.handler, &self.connection, stream).await.serve()).await
        }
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
        self.handler.closed(&self.connection);
    }
}
