//! Hands the proxy's connections and requests to the listener's role.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;

use http::request::Parts;
use http::{Response, StatusCode, Version};
use saip_proxy::{BadRequest, Content, Handler, Incoming, ListenerSettings, Target};

use super::connection::{ClientSocket, Connection, ConnectionState, Exchange, Server};
use super::failure::refuse_request;
use super::listener::ListenerContext;
use super::{auth, envoy, proxy, redirect, smtp};
use crate::config::Role;
use crate::report::Visit;

pub struct RoleHandler(pub ListenerContext);

impl Handler for RoleHandler {
    type State = ConnectionState;

    fn server(&self) -> &Rc<Server> {
        &self.0.worker.server
    }

    fn settings(&self) -> &ListenerSettings {
        &self.0.config.settings
    }

    fn rejects(&self, peer: IpAddr) -> bool {
        self.speaks_http() && !self.settings().trusts(peer) && !self.0.worker.escalation.addresses.admit(peer)
    }

    fn closed(&self, connection: &Connection) {
        self.0.worker.escalation.addresses.closed(connection);
    }

    async fn admit_handshake(&self, connection: &Connection) -> bool {
        self.0.worker.admit_handshake(connection).await
    }

    fn speaks_http(&self) -> bool {
        self.0.config.speaks_http()
    }

    async fn serve_stream(&self, connection: &Rc<Connection>, socket: ClientSocket) -> io::Result<()> {
        let Role::Smtp(mail) = &self.0.config.role else { return Ok(()) };
        smtp::serve(&self.0, mail, connection, socket).await
    }

    async fn respond(
        &self,
        exchange: &Rc<Exchange>,
        head: &mut Parts,
        target: &Target,
        body: Incoming,
    ) -> Response<Content> {
        let (listener, connection, visit) = (&self.0, &exchange.connection, self.follow(exchange, head.version));
        let response = match &listener.config.role {
            Role::Auth(_) | Role::Envoy if !connection.peer.get().is_trusted => refuse_request(
                listener,
                connection,
                StatusCode::FORBIDDEN,
                "only trusted_proxies may ask this listener",
            ),
            Role::Auth(id_header) => {
                Box::pin(auth::answer(listener, exchange, id_header.as_ref(), head, body, visit.as_ref())).await
            }
            Role::Envoy => Box::pin(envoy::answer(listener, exchange, target, body, visit.as_ref())).await,
            Role::Redirect(port) => redirect::answer(listener, connection, *port, head, target),
            Role::Proxy | Role::Smtp(_) => proxy::serve(listener, exchange, head, target, body, visit.as_ref()).await,
        };
        visit.iter().for_each(|visit| visit.note_head(head, target.as_str()));
        response
    }

    fn respond_to_bad_request(
        &self,
        exchange: &Exchange,
        head: &Parts,
        target: &Target,
        error: BadRequest,
    ) -> Response<Content> {
        self.follow(exchange, head.version).iter().for_each(|visit| visit.note_head(head, target.as_str()));
        refuse_request(&self.0, &exchange.connection, error.status, error.cause)
    }

    fn respond_to_unreadable(&self, exchange: &Exchange, error: BadRequest) -> Response<Content> {
        self.follow(exchange, Version::HTTP_11);
        refuse_request(&self.0, &exchange.connection, error.status, error.cause)
    }
}

impl RoleHandler {
    /// The visit that ends with this exchange.
    fn follow(&self, exchange: &Exchange, version: Version) -> Option<Rc<Visit>> {
        let visit = Visit::begin(&self.0.worker.pipeline.reporter, exchange.connection.peer.get().address, version);
        visit.inspect(|visit| exchange.observe(visit.clone()))
    }
}
