//! Forward-auth: a proxy describes a request in headers, and gets the decision.

use std::rc::Rc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use hyper::body::Body as _;
use saip_limits::clock::Now;
use saip_policy::Refusal;
use saip_proto::Outcome;
use saip_proxy::{Content, Incoming};
use saip_verify::Failure;
use saip_verify::internal::{Body, Claims, Head, PROTOCOLS, Request, original_target};

use super::auth_cache::{Answer, AuthCache};
use super::buffered_body::BodyBuffer;
use super::connection::{Connection, Exchange};
use super::failure::refuse_request;
use super::listener::ListenerContext;
use super::withheld_body::Withheld;
use super::{identity_headers, problem};
use crate::report::Visit;

/// With the other headers, this fits in the 4 KiB in which nginx reads an answer's head.
const MAX_PROBLEM_LEN: usize = 1024;
/// The headers that a decision rests on, beside the client's address and those of the protocols.
const ASKED_ABOUT: [&str; 4] = ["x-forwarded-method", "x-forwarded-uri", "x-forwarded-host", "user-agent"];

pub async fn answer(
    listener: &ListenerContext,
    exchange: &Rc<Exchange>,
    id_header: Option<&HeaderName>,
    head: &Parts,
    body: Incoming,
    visit: Option<&Rc<Visit>>,
) -> Response<Content> {
    let (worker, connection, headers, now) = (&listener.worker, &*exchange.connection, &head.headers, Now::read());
    let method = headers.get_all("x-forwarded-method").iter().next_back().and_then(|method| method.to_str().ok());
    let Some((method, target)) = method.zip(original_target(headers)) else {
        return bad_request(listener, connection, "the proxy must set X-Forwarded-Method and X-Forwarded-Uri");
    };
    // The proxy replaces only the exact names, and would pass this one on.
    if headers.keys().any(|name| identity_headers::is_ours(name) && !identity_headers::ALL.contains(&name)) {
        let failure = Failure::new(
            Outcome::Malformed,
            "a header is spelled like one of the identity headers, which only the edge may set",
        );
        if worker.server.error_log.client.admits() {
            tracing::info!(proxy = %connection.peer.get().address, cause = failure.detail(), "refused a request");
        }
        return refused(&failure.into()).map(|body| Content::Whole(Some(body)));
    }
    let head = Head { method, target: &target, headers, is_tls: false, peer: connection.peer.get().address };
    let mut request = match Request::http(head, |hop| listener.config.settings.trusts(hop), now) {
        Ok(request) => request,
        Err(failure) => return bad_request(listener, connection, failure.detail()),
    };
    visit.inspect(|visit| visit.note_request(&request));
    let id = id_header.and_then(|name| headers.get(name)).filter(|id| !id.is_empty());
    let key = id.map(|id| cache_key(&worker.answers, id, &request));
    let lengths = headers.get_all("x-forwarded-content-length");
    let withheld = body.is_end_stream().then(|| Withheld::of(method, lengths));
    // nginx learns of an HTTP/2 body that has no stated length only after it has first asked.
    let is_empty = withheld.as_ref().is_some_and(|withheld| withheld.is_empty);
    if let Some(key) = key
        && let Some(answer) = worker.answers.get(key, now.monotonic).await
        && (is_empty || !answer.needs_empty_body)
    {
        visit.inspect(|visit| visit.mark_repeat());
        let mut response = Response::new(Content::Whole(Some(Bytes::new())));
        *response.headers_mut() = answer.headers;
        return response;
    }

    let charged = worker.admit(exchange, &mut request).await;
    let buffer = BodyBuffer::new(body, &request, worker);
    request.body = withheld.as_ref().map_or(&buffer as &dyn Body, |withheld| withheld);
    let caller = worker.pipeline.identify(&request).await;
    let decision = worker.pipeline.decide(&request, &caller, None).await;
    worker.settle(charged, connection, &request, &caller, &decision);
    visit.inspect(|visit| visit.end_with_verdict(&caller, &decision));
    let mut response = decision.verdict.as_ref().map_or_else(refused, |admission| {
        let mut response = Response::default();
        // Some proxies keep the client's own header, or a placeholder, for one that the answer lacks.
        *response.headers_mut() =
            HeaderMap::from_iter(identity_headers::ALL.map(|name| (name.clone(), HeaderValue::from_static(""))));
        identity_headers::add(response.headers_mut(), &caller, *admission);
        response
    });
    identity_headers::tell_agent(response.headers_mut(), &decision);
    if let Some(key) = key.filter(|_| decision.verdict.is_ok()) {
        let needs_empty_body = withheld.as_ref().is_some_and(|withheld| withheld.was_taken_for_empty.get());
        let (client, given_at, headers) = (request.client, now.monotonic, response.headers().clone());
        worker.answers.insert(key, Answer { client, given_at, needs_empty_body, headers }).await;
    }
    response.map(|body| Content::Whole(Some(body)))
}

fn cache_key(cache: &AuthCache, id: &HeaderValue, request: &Request<'_>) -> u128 {
    let names = ASKED_ABOUT.iter().chain(PROTOCOLS.iter().flat_map(|protocol| protocol.headers));
    let values = names
        .flat_map(|name| request.headers.get_all(*name).iter().map(HeaderValue::as_bytes).chain([name.as_bytes()]));
    let client = request.client.to_string();
    cache.key(&Vec::from_iter(values.chain([id.as_bytes(), client.as_bytes()])), Claims::may_be_signed(request.headers))
}

fn bad_request(listener: &ListenerContext, connection: &Connection, cause: &str) -> Response<Content> {
    let (mut head, body) = refuse_request(listener, connection, StatusCode::BAD_REQUEST, cause).into_parts();
    if let Content::Whole(Some(problem)) = &body {
        repeat_problem(&mut head.headers, problem);
    }
    Response::from_parts(head, body)
}

fn refused(refusal: &Refusal) -> Response<Bytes> {
    let mut response = problem::refusal(refusal);
    let brief = || {
        let detail = refusal.cause.detail();
        let start = detail[..detail.floor_char_boundary(MAX_PROBLEM_LEN / 2)].to_owned();
        Failure::new(refusal.cause.outcome(), start).to_response().into_body()
    };
    let problem = Some(response.body().clone()).filter(|body| body.len() <= MAX_PROBLEM_LEN).unwrap_or_else(brief);
    repeat_problem(response.headers_mut(), &problem);
    response
}

/// nginx discards the body of an answer, so that is in a header too.
fn repeat_problem(headers: &mut HeaderMap, problem: &[u8]) {
    if let Ok(problem) = HeaderValue::from_bytes(problem.trim_ascii()) {
        headers.insert(HeaderName::from_static("saip-problem"), problem);
    }
}
