//! How an application takes part in serving a listener.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;

use http::Response;
use http::request::Parts;

use crate::bad_request::BadRequest;
use crate::body::Content;
use crate::connection::Connection;
use crate::downstream::incoming::Incoming;
use crate::exchange::Exchange;
use crate::server::Server;
use crate::settings::ListenerSettings;
use crate::socket::ClientSocket;
use crate::target::Target;

/// Serves one listener on one thread.
pub trait Handler: 'static {
    /// What it keeps for each connection.
    type State: Default + 'static;

    fn server(&self) -> &Rc<Server<Self::State>>;

    fn settings(&self) -> &ListenerSettings;

    /// Whether to reset a new connection before anything is read from it.
    fn rejects(&self, peer: IpAddr) -> bool;

    /// Is told of each connection that it has not rejected, once that has ended.
    fn closed(&self, _connection: &Connection<Self::State>) {}

    /// Waits until a client's TLS handshake may begin. If it gives false, the connection is closed.
    fn admit_handshake(&self, _connection: &Connection<Self::State>) -> impl Future<Output = bool> {
        std::future::ready(true)
    }

    /// If not, its connections go to [`Self::serve_stream`].
    fn speaks_http(&self) -> bool;

    /// Takes a connection over after its PROXY header, and before any TLS.
    fn serve_stream(
        &self,
        connection: &Rc<Connection<Self::State>>,
        socket: ClientSocket<Self::State>,
    ) -> impl Future<Output = io::Result<()>>;

    /// Answers a request. `target` is its path and query as sent, and its one host is in `Host`.
    fn respond(
        &self,
        exchange: &Rc<Exchange<Self::State>>,
        head: &mut Parts,
        target: &Target,
        body: Incoming,
    ) -> impl Future<Output = Response<Content>>;

    /// Answers a request that cannot be passed on safely.
    fn respond_to_bad_request(
        &self,
        exchange: &Exchange<Self::State>,
        head: &Parts,
        target: &Target,
        error: BadRequest,
    ) -> Response<Content>;

    /// Answers an HTTP/1 head that cannot be parsed.
    fn respond_to_unreadable(&self, exchange: &Exchange<Self::State>, error: BadRequest) -> Response<Content>;
}
