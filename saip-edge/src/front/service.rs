//! Answers one request: asks the pipeline, then refuses it or passes it upstream.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::Pin;
use std::rc::Rc;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version, header};
use hyper::body::Incoming;
use saip_limits::clock::Now;
use saip_proto::Context;
use saip_verify::internal::host_matches;

use super::body::{Answer, Content};
use super::buffered_body::BodyBuffer;
use super::connection::{Connection, Exchange};
use super::failure::{refuse_request, upstream_failure};
use super::listener::Door;
use super::{auth, envoy, forwarded, identity_headers, problem};
use crate::config::{Role, Upstream};
use crate::pipeline::{self, Notes, Site, Verdict};
use crate::upstream::{self, Payload, Pool, Reply, UpstreamError};

pub type Responding = Pin<Box<dyn Future<Output = Result<Response<Answer>, Infallible>>>>;

/// The request is taken apart here, since each `async fn` that it passed through would hold a copy.
pub fn respond(door: Rc<Door>, exchange: Rc<Exchange>, request: Request<Incoming>) -> Responding {
    let (mut head, body) = request.into_parts();
    Box::pin(async move {
        let mut notes = None;
        let mut response = answer(&door, &exchange, &mut head, body, &mut notes).await;
        if let Some(notes) = notes {
            identity_headers::tell_agent(response.headers_mut(), &notes);
        }
        // hyper leaves the body out by itself only for HTTP/1.
        let is_bare = head.method == Method::HEAD && exchange.connection.is_http2.get();
        Ok(response.map(|content| Answer::new(if is_bare { Content::Whole(None) } else { content }, exchange)))
    })
}

/// `notes` gets what the agent is to be told, whatever the answer is.
async fn answer(
    door: &Door,
    exchange: &Rc<Exchange>,
    head: &mut Parts,
    body: Incoming,
    notes: &mut Option<Box<Notes>>,
) -> Response<Content> {
    let (worker, connection) = (&door.worker, &exchange.connection);
    let target = match settle_target(head, worker.limits.header_count) {
        Ok(target) => target,
        Err((status, cause)) => return refuse_request(door, connection, status, cause),
    };

    let (upstream, pool) = match &door.listener.role {
        Role::Auth(_) | Role::Envoy if !connection.peer.get().is_trusted => {
            return refuse_request(
                door,
                connection,
                StatusCode::FORBIDDEN,
                "only trusted_proxies may ask this listener",
            );
        }
        Role::Auth(id_header) => return Box::pin(auth::answer(door, connection, id_header.as_ref(), head, body)).await,
        Role::Envoy => return Box::pin(envoy::answer(door, head, body)).await,
        _ => match route(door, head) {
            Some(route) => route,
            None => {
                return refuse_request(
                    door,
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
        forwarded::client(&head.headers, peer.address, |hop| door.listener.trusts(hop))
    } else {
        peer.address
    };
    let buffer = BodyBuffer::new(body, &head.headers, client, worker);
    let request = describe(door, connection, head, (target.as_str(), &buffer), client);
    let Verdict { protocol, id, name, decision, notes: noted, .. } = worker.pipeline.judge(request, now).await;
    let id = id.as_deref();
    *notes = noted;
    let is_verified = decision.as_ref().is_ok_and(|admission| admission.is_verified);
    connection.is_known.set(is_verified);
    let admission = match decision {
        Ok(admission) => admission,
        Err(refusal) => {
            worker.escalation.refused(connection, id, &refusal, now);
            if let Some(pause) = worker.escalation.pause(connection, &refusal, now) {
                exchange.free_place();
                Box::pin(tokio::time::sleep(pause)).await;
            }
            return problem::refusal(&refusal).map(|body| Content::Whole(Some(body)));
        }
    };
    let Some(body) = buffer.release() else {
        return upstream_failure(door, upstream, connection, &UpstreamError::BodyBroken);
    };
    exchange.mark_served();
    worker.escalation.admitted(connection, id, is_verified, now);

    let is_reserved: fn(&HeaderName) -> bool = if connection.peer.get().is_trusted {
        identity_headers::is_ours
    } else {
        |name| identity_headers::is_ours(name) || forwarded::is_for_proxies(name)
    };
    // First, so that naming one of the edge's headers in `Connection` removes nothing that it adds.
    let upgrade = upstream::clean_request(head, is_reserved);
    // The client has had its `100 Continue`.
    if matches!(body, Payload::Right(_)) {
        head.headers.remove(header::EXPECT);
    }
    forwarded::add(&mut head.headers, connection);
    identity_headers::add(&mut head.headers, admission, protocol, name);

    let outgoing = upstream::Outgoing { head, target: &target, upgrade, body, is_reserved, exchange: exchange.clone() };
    match pool.send(outgoing).await {
        Ok(Reply::Response(response)) => response.map(Content::Upstream),
        Ok(Reply::Switched(response, tunnel)) => {
            connection.tunnel.replace(Some((tunnel, exchange.clone())));
            response.map(|()| Content::Whole(None))
        }
        Err(error) => upstream_failure(door, upstream, connection, &error),
    }
}

fn route<'a>(door: &'a Door, head: &Parts) -> Option<(&'a Upstream, &'a Rc<Pool>)> {
    let is_named = |ours: &String| {
        head.headers.get(header::HOST).and_then(|host| host.to_str().ok()).is_some_and(|host| host_matches(ours, host))
    };
    door.listener.upstreams.iter().zip(&door.pools).find(|(upstream, _)| upstream.host.as_ref().is_none_or(is_named))
}

fn describe<'a>(
    door: &Door,
    connection: &'a Connection,
    head: &'a Parts,
    (target, body): (&'a str, &'a dyn pipeline::Body),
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
        connection: (!is_forwarded).then_some(&connection.record),
        certified: connection.certified.get().map_or(&[], Vec::as_slice),
        earlier: None,
        room: door.worker.room(),
    }
}

/// Gives the path and query as sent, and leaves the request's one host in `Host`. Refuses whatever
/// the edge and the upstream could read differently.
fn settle_target(head: &mut Parts, max_headers: usize) -> Result<PathAndQuery, (StatusCode, &'static str)> {
    let bad = |cause| (StatusCode::BAD_REQUEST, cause);
    if head.method == Method::CONNECT {
        return Err((StatusCode::NOT_IMPLEMENTED, "this is a reverse proxy, and makes no tunnel for CONNECT"));
    }
    if head.headers.len() > max_headers {
        return Err((StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "the request has too many headers"));
    }
    if !upstream::is_plainly_framed(&head.headers) {
        return Err((StatusCode::NOT_IMPLEMENTED, "the only transfer coding here is chunked"));
    }
    match (head.uri.authority(), head.headers.get_all(header::HOST).iter().count()) {
        (_, 2..) => return Err(bad("the request has more than one Host header")),
        (Some(authority), _) => {
            let host = HeaderValue::from_str(authority.as_str()).ok().filter(|_| !authority.as_str().contains('@'));
            head.headers.insert(header::HOST, host.ok_or(bad("the target's host is invalid"))?);
        }
        (None, 0) if head.version != Version::HTTP_10 => return Err(bad("the request has no Host header")),
        (None, _) => {}
    }
    match head.uri.path_and_query() {
        Some(target) if target.as_str().starts_with('?') => {
            format!("/{}", target.as_str()).try_into().map_err(|_| bad("the target is too long"))
        }
        Some(target) => Ok(target.clone()),
        None => Err(bad("the target has no path")),
    }
}
