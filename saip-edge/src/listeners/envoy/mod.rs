//! Envoy's `ext_authz`: one unary gRPC method.

mod messages;

use std::rc::Rc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response, header};
use http_body_util::{BodyExt, Limited};
use messages::{Allowed, CheckRequest, CheckResponse, Code, Denied, Header, HeaderOption};
use prost::Message;
use saip_limits::clock::Now;
use saip_policy::Decision;
use saip_proxy::{Content, Incoming, Target};
use saip_verify::Caller;
use saip_verify::internal::{Body, Head, Request, read_address, target_text};

use super::connection::Exchange;
use super::listener::ListenerContext;
use super::withheld_body::Withheld;
use super::worker::Worker;
use super::{identity_headers, problem};
use crate::report::Visit;

const METHOD: &str = "/envoy.service.auth.v3.Authorization/Check";
/// gRPC's own default.
const MAX_MESSAGE_LEN: usize = 4 << 20;
const INVALID_ARGUMENT: u16 = 3;
const PERMISSION_DENIED: i32 = 7;
const UNIMPLEMENTED: u16 = 12;

pub async fn answer(
    listener: &ListenerContext,
    exchange: &Rc<Exchange>,
    target: &Target,
    body: Incoming,
    visit: Option<&Rc<Visit>>,
) -> Response<Content> {
    let checked = match target.as_str() {
        METHOD => check(&listener.worker, exchange, body, visit).await.map_err(|cause| (INVALID_ARGUMENT, cause)),
        _ => Err((UNIMPLEMENTED, "the only method is envoy.service.auth.v3.Authorization/Check")),
    };
    let (status, cause) = checked.as_ref().map_or_else(|failure| *failure, |_| (0, ""));
    if status != 0 && listener.worker.server.error_log.client.admits() {
        tracing::warn!(cause, "cannot answer Envoy");
    }
    let message = checked.ok().map(|answer| {
        [&[0][..], &(answer.encoded_len() as u32).to_be_bytes(), &answer.encode_to_vec()].concat().into()
    });
    let trailers = [("grpc-status", status.into()), ("grpc-message", HeaderValue::from_static(cause))];
    let trailers = HeaderMap::from_iter(trailers.map(|(name, value)| (HeaderName::from_static(name), value)));
    let mut response = Response::new(Content::Grpc(message, Some(trailers.into())));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}

async fn check(
    worker: &Worker,
    exchange: &Rc<Exchange>,
    body: Incoming,
    visit: Option<&Rc<Visit>>,
) -> Result<CheckResponse, &'static str> {
    let frame = tokio::time::timeout(worker.timeouts.get().body, Limited::new(body, MAX_MESSAGE_LEN).collect()).await;
    let frame = frame.ok().and_then(Result::ok).ok_or("the message stalled, or is larger than 4 MiB")?.to_bytes();
    let message =
        Some(frame).filter(|frame| frame.len() >= 5 && frame[0] == 0).ok_or("the message is missing or compressed")?;
    let CheckRequest { attributes } =
        CheckRequest::decode(message.slice(5..)).map_err(|_| "the message is no CheckRequest")?;
    let client = read_address(attributes.source.address.socket.address.as_bytes());
    let (http, client) = (attributes.request.http, client.ok_or("the message has no source address")?);

    // Envoy replaces the bytes of `path` that are not UTF-8, and leaves those of the raw header.
    let raw_path = http.header_map.headers.iter().find(|header| header.key == ":path" && !header.raw_value.is_empty());
    let path = raw_path.map_or(http.path, |header| header.raw_value.clone());
    let mut headers = HeaderMap::new();
    let host = Header { key: "host".into(), value: http.host, raw_value: Bytes::new() };
    for Header { key, value, raw_value } in http.headers.into_iter().chain(http.header_map.headers).chain([host]) {
        let value = HeaderValue::from_maybe_shared(if raw_value.is_empty() { value } else { raw_value });
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(key), value) {
            headers.try_append(name, value).map_err(|_| "the request has too many headers")?;
        }
    }
    let sent = if http.raw_body.is_empty() { http.body } else { http.raw_body };
    let sends_bodies = attributes.context_extensions.iter().any(|entry| entry.key == "body" && entry.value == "sent");
    let withheld = withheld(&http.method, &headers, &sent, sends_bodies);
    let target = &*target_text(&path);
    let head = Head { method: &http.method, target, headers: &headers, is_tls: http.scheme == "https", peer: client };
    let conclude = |caller: &Caller, decision: &Decision| {
        visit.inspect(|visit| visit.end_with_verdict(caller, decision));
        describe(caller, decision, &headers)
    };
    let mut request = match Request::http(head, |_| false, Now::read()) {
        Ok(request) => request,
        // A failed call would let the request through where Envoy has `failure_mode_allow`.
        Err(failure) => return Ok(conclude(&Caller::default(), &Decision::new(Err(failure.into())))),
    };
    visit.inspect(|visit| visit.note_request(&request));
    let charged = worker.admit(exchange, &mut request).await;
    request.body = withheld.as_ref().map_or(&sent as &dyn Body, |withheld| withheld);
    let caller = worker.pipeline.identify(&request).await;
    let decision = worker.pipeline.decide(&request, &caller, None).await;
    worker.settle(charged, &exchange.connection, &request, &caller, &decision);
    Ok(conclude(&caller, &decision))
}

/// `None` if `sent` is the whole body. `sends_bodies` says whether the route has `with_request_body`.
fn withheld(method: &str, headers: &HeaderMap, sent: &[u8], sends_bodies: bool) -> Option<Withheld> {
    if headers.get_all("x-envoy-auth-partial-body").iter().any(|is_partial| is_partial == "true") {
        return Some(Withheld::new(false));
    }
    // Envoy does not wait for the body of an upgrade, whatever the route says.
    if !sent.is_empty() || (sends_bodies && !headers.contains_key(header::UPGRADE)) {
        return None;
    }
    Some(Withheld::of(method, headers.get(header::TRANSFER_ENCODING).or(headers.get(header::CONTENT_LENGTH))))
}

fn describe(caller: &Caller, decision: &Decision, sent: &HeaderMap) -> CheckResponse {
    let mut for_agent = HeaderMap::new();
    identity_headers::tell_agent(&mut for_agent, decision);
    match &decision.verdict {
        Ok(admission) => {
            let mut identity = HeaderMap::new();
            identity_headers::add(&mut identity, caller, *admission);
            let forged = sent.keys().filter(|name| identity_headers::is_ours(name) && !identity.contains_key(*name));
            let headers_to_remove = forged.map(ToString::to_string).collect();
            let allowed =
                Allowed { headers: options(&identity), headers_to_remove, response_headers: options(&for_agent) };
            CheckResponse { status: Code { code: 0 }, denied: None, allowed: Some(allowed) }
        }
        Err(refusal) => {
            let (head, body) = problem::refusal(refusal).into_parts();
            for_agent.extend(head.headers);
            let denied =
                Denied { status: Code { code: head.status.as_u16().into() }, headers: options(&for_agent), body };
            CheckResponse { status: Code { code: PERMISSION_DENIED }, denied: Some(denied), allowed: None }
        }
    }
}

fn options(headers: &HeaderMap) -> Vec<HeaderOption> {
    let header = |(name, value): (&HeaderName, &HeaderValue)| Header {
        key: name.to_string(),
        value: Bytes::copy_from_slice(value.as_bytes()),
        raw_value: Bytes::new(),
    };
    headers.iter().map(|field| HeaderOption { header: header(field) }).collect()
}
