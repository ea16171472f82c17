//! The reverse proxy's role. [`serve`] is the whole path of a request, from its head to the upstream.

use std::rc::Rc;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderValue, Response, StatusCode, header};
use saip_limits::clock::Now;
use saip_policy::Refusal;
use saip_proxy::{Content, Incoming, Original, Outgoing, Target, UpstreamError};
use saip_verify::Failure;
use saip_verify::internal::{Head, Request};

use super::buffered_body::BodyBuffer;
use super::connection::{Connection, Exchange};
use super::failure::{refuse_request, upstream_failure};
use super::listener::ListenerContext;
use super::{identity_headers, problem, robots};
use crate::report::Visit;

pub async fn serve(
    listener: &ListenerContext,
    exchange: &Rc<Exchange>,
    head: &mut Parts,
    target: &Target,
    body: Incoming,
    visit: Option<&Rc<Visit>>,
) -> Response<Content> {
    let (worker, connection) = (&listener.worker, &exchange.connection);
    let mut request = match read(listener, connection, head, target) {
        Ok(request) => request,
        Err(failure) => return refuse_request(listener, connection, StatusCode::BAD_REQUEST, failure.detail()),
    };
    visit.inspect(|visit| visit.note_request(&request));
    let routes = listener.routes();
    let Some(upstream) = routes.find(request.host()) else {
        let host = request.host().map_or("the request names none", |host| host.as_str());
        let cause = format!("this listener serves no such host: {host:.253}");
        return refuse_request(listener, connection, StatusCode::MISDIRECTED_REQUEST, &cause);
    };
    let charged = worker.admit(exchange, &mut request).await;
    let body = BodyBuffer::new(body, &request, worker);
    request.body = &body;

    let mut caller = worker.pipeline.identify(&request).await;
    let robots = robots::directive(listener, &request, &mut caller).await;
    let decision = worker.pipeline.decide(&request, &caller, robots.as_ref()).await;
    visit.inspect(|visit| visit.note_decision(&caller, &decision));
    worker.settle(charged, connection, &request, &caller, &decision);
    let pause = worker.escalation.note(connection, &caller, &decision, request.arrived);
    let original = connection.peer.get().is_trusted.then(|| original(&request));
    drop(request);

    let mut response = match (&decision.verdict, body.release()) {
        (Err(refusal), _) => refuse(exchange, refusal, pause).await,
        (Ok(_), None) => upstream_failure(listener, connection, UpstreamError::BodyBroken.into()),
        (Ok(admission), Some(body)) => {
            exchange.mark_served();
            let identify = |headers: &mut _| identity_headers::add(headers, &caller, *admission);
            let forwarded = upstream.forward(Outgoing { exchange, head, target, body, original }, identify).await;
            forwarded.unwrap_or_else(|error| upstream_failure(listener, connection, error))
        }
    };
    identity_headers::tell_agent(response.headers_mut(), &decision);
    response
}

fn read<'a>(
    listener: &ListenerContext,
    connection: &'a Connection,
    head: &'a Parts,
    target: &'a Target,
) -> Result<Request<'a>, Failure> {
    let (peer, method, headers) = (connection.peer.get(), head.method.as_str(), &head.headers);
    let head = Head { method, target: target.as_str(), headers, is_tls: connection.is_https.get(), peer: peer.address };
    let mut request = Request::http(head, |hop| peer.is_trusted && listener.config.settings.trusts(hop), Now::read())?;
    request.connection = (!peer.is_trusted).then_some(&connection.state.reputation);
    request.certified = connection.certified.get().map_or(&[], Vec::as_slice);
    Ok(request)
}

fn original(request: &Request<'_>) -> Original {
    let is_other = |host: &&str| !host.is_empty() && request.headers.get(header::HOST).is_none_or(|own| own != host);
    let host = Some(request.authority()).filter(is_other).and_then(|host| HeaderValue::from_str(host).ok());
    Original { client: request.client, is_https: request.is_https, host }
}

async fn refuse(exchange: &Exchange, refusal: &Refusal, pause: Option<Duration>) -> Response<Content> {
    if let Some(pause) = pause {
        exchange.release_slot();
        Box::pin(tokio::time::sleep(pause)).await;
    }
    problem::refusal(refusal).map(|body| Content::Whole(Some(body)))
}
