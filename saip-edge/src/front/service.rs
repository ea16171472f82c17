//! Answers one request: asks the pipeline, then refuses it or passes it upstream.

use std::net::IpAddr;
use std::rc::Rc;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{Response, StatusCode, header};
use hyper::body::Incoming;
use saip_limits::clock::Now;
use saip_proto::Context;
use saip_proxy::{Content, Outgoing, Upstream, UpstreamError, UpstreamUrl};
use saip_verify::internal::host_matches;

use super::buffered_body::BodyBuffer;
use super::connection::{Connection, Exchange};
use super::failure::{refuse_request, upstream_failure};
use super::listener::ListenerContext;
use super::{auth, envoy, forwarded, identity_headers, problem};
use crate::config::Role;
use crate::pipeline::{self, Notes, Site, Verdict};

/// `notes` gets what the agent is to be told, whatever the answer is.
pub async fn answer(
    listener: &ListenerContext,
    exchange: &Rc<Exchange>,
    head: &mut Parts,
    target: &PathAndQuery,
    body: Incoming,
    notes: &mut Option<Box<Notes>>,
) -> Response<Content> {
    let (worker, connection) = (&listener.worker, &exchange.connection);
    let (url, upstream) = match &listener.config.role {
        Role::Auth(_) | Role::Envoy if !connection.peer.get().is_trusted => {
            return refuse_request(
                listener,
                connection,
                StatusCode::FORBIDDEN,
                "only trusted_proxies may ask this listener",
            );
        }
        Role::Auth(id_header) => {
            return Box::pin(auth::answer(listener, connection, id_header.as_ref(), head, body)).await;
        }
        Role::Envoy => return Box::pin(envoy::answer(listener, head, body)).await,
        _ => match route(listener, head) {
            Some(route) => route,
            None => {
                return refuse_request(
                    listener,
                    connection,
                    StatusCode::MISDIRECTED_REQUEST,
                    "this listener serves no such host",
                );
            }
        },
    };
    let now = Now::read();
    let peer = connection.peer.get();
    let client = if peer.is_trusted {
        forwarded::client(&head.headers, peer.address, |hop| listener.config.settings.trusts(hop))
    } else {
        peer.address
    };
    let buffer = BodyBuffer::new(body, &head.headers, client, worker);
    let request = describe(listener, connection, head, target.as_str(), &buffer, client);
    let Verdict { protocol, id, name, decision, notes: noted, .. } = worker.pipeline.judge(request, now).await;
    let id = id.as_deref();
    *notes = noted;
    let is_verified = decision.as_ref().is_ok_and(|admission| admission.is_verified);
    connection.has_priority.set(is_verified);
    let admission = match decision {
        Ok(admission) => admission,
        Err(refusal) => {
            worker.escalation.refused(connection, id, &refusal, now);
            if let Some(pause) = worker.escalation.pause(connection, &refusal, now) {
                exchange.release_slot();
                Box::pin(tokio::time::sleep(pause)).await;
            }
            return problem::refusal(&refusal).map(|body| Content::Whole(Some(body)));
        }
    };
    let Some(body) = buffer.release() else {
        return upstream_failure(listener, url, connection, &UpstreamError::BodyBroken);
    };
    exchange.mark_served();
    worker.escalation.admitted(connection, id, is_verified, now);

    let outgoing = Outgoing { exchange, head, target, body };
    let forwarded =
        upstream.forward(outgoing, |headers| identity_headers::add(headers, admission, protocol, name)).await;
    forwarded.unwrap_or_else(|error| upstream_failure(listener, url, connection, &error))
}

fn route<'a>(listener: &'a ListenerContext, head: &Parts) -> Option<(&'a UpstreamUrl, &'a Upstream)> {
    let is_named = |ours: &String| {
        head.headers.get(header::HOST).and_then(|host| host.to_str().ok()).is_some_and(|host| host_matches(ours, host))
    };
    let mut routes = listener.config.upstreams.iter().zip(&listener.upstreams);
    routes.find(|(route, _)| route.host.as_ref().is_none_or(is_named)).map(|(route, upstream)| (&route.url, upstream))
}

fn describe<'a>(
    listener: &ListenerContext,
    connection: &'a Connection,
    head: &'a Parts,
    target: &'a str,
    body: &'a dyn pipeline::Body,
    client: IpAddr,
) -> pipeline::Request<'a> {
    let is_forwarded = connection.peer.get().is_trusted;
    let sent = is_forwarded.then(|| forwarded::original_target(&head.headers)).flatten().unwrap_or(target);
    pipeline::Request {
        headers: &head.headers,
        context: Context::Http { method: head.method.as_str(), target: sent },
        site: Site { is_tls: connection.is_tls, is_forwarded, target },
        body,
        client,
        connection: (!is_forwarded).then_some(&connection.state.reputation),
        certified: connection.certified.get().map_or(&[], Vec::as_slice),
        earlier: None,
        room: listener.worker.room(),
    }
}
