//! Forward-auth: a proxy describes a request in headers, and gets the decision.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use hyper::body::Body as _;
use saip_limits::KeyedHash;
use saip_limits::clock::{Now, SECOND};
use saip_policy::Refusal;
use saip_proto::Outcome;
use saip_proxy::{Content, Incoming};
use saip_verify::Failure;
use saip_verify::internal::{Body, Digests, Head, PROTOCOLS, Request, original_target};

use super::buffered_body::BodyBuffer;
use super::connection::Connection;
use super::failure::refuse_request;
use super::listener::ListenerContext;
use super::{identity_headers, problem};
use crate::report::Visit;

const ANSWER_LIFETIME: u64 = 60 * SECOND;
/// With the other headers, this fits in the 4 KiB in which nginx reads an answer's head.
const MAX_PROBLEM_LEN: usize = 1024;
/// The headers that a decision rests on, beside the client's address and those of the protocols.
const ASKED_ABOUT: [&str; 4] = ["x-forwarded-method", "x-forwarded-uri", "x-forwarded-host", "user-agent"];

/// The body of a request that the proxy has kept to itself.
pub struct Withheld {
    pub is_empty: bool,
}

impl Withheld {
    /// `length` is the request's `Content-Length` or `Transfer-Encoding`, if the proxy has given one.
    pub fn of(method: &str, length: Option<&HeaderValue>) -> Self {
        Self {
            is_empty: length
                .filter(|length| !length.is_empty())
                .map_or(["GET", "HEAD"].contains(&method), |length| length == "0"),
        }
    }
}

impl Body for Withheld {
    fn digests(&self) -> LocalBoxFuture<'_, Result<Digests, Failure>> {
        let cause = "the signature covers the body, and the front proxy has not sent all of that to be checked";
        if self.is_empty {
            "".digests()
        } else {
            Box::pin(std::future::ready(Err(Failure::new(Outcome::PermError, cause))))
        }
    }
}

pub async fn answer(
    listener: &ListenerContext,
    connection: &Connection,
    id_header: Option<&HeaderName>,
    head: &Parts,
    body: Incoming,
    visit: Option<&Rc<Visit>>,
) -> Response<Content> {
    let (worker, headers, now) = (&listener.worker, &head.headers, Now::read());
    let method = headers.get_all("x-forwarded-method").iter().next_back().and_then(|method| method.to_str().ok());
    let Some((method, target)) = method.zip(original_target(headers)) else {
        return refuse_request(
            listener,
            connection,
            StatusCode::BAD_REQUEST,
            "the proxy must set X-Forwarded-Method and X-Forwarded-Uri",
        );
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
    let head = Head { method, target, headers, is_tls: false, peer: connection.peer.get().address };
    let mut request = match Request::http(head, |hop| listener.config.settings.trusts(hop), now) {
        Ok(request) => request,
        Err(failure) => return refuse_request(listener, connection, StatusCode::BAD_REQUEST, failure.detail()),
    };
    visit.inspect(|visit| visit.note_request(&request));
    let id = id_header.and_then(|name| headers.get(name)).filter(|id| !id.is_empty());
    let key = id.map(|id| cache_key(&worker.answers.hash, id, &request));
    if let Some((_, given)) =
        key.and_then(|key| worker.answers.given.get(&key)).filter(|(at, _)| now.monotonic < at + ANSWER_LIFETIME)
    {
        visit.inspect(|visit| visit.mark_repeat());
        return given.map(|body| Content::Whole(Some(body)));
    }

    let withheld = body.is_end_stream().then(|| Withheld::of(method, headers.get("x-forwarded-content-length")));
    let buffer = BodyBuffer::new(body, &request, worker);
    (request.body, request.capacity) =
        (withheld.as_ref().map_or(&buffer as &dyn Body, |withheld| withheld), worker.capacity());
    let caller = worker.pipeline.identify(&request).await;
    let decision = worker.pipeline.decide(&request, &caller, None).await;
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
        worker.answers.given.insert(key, (now.monotonic, response.clone()));
    }
    response.map(|body| Content::Whole(Some(body)))
}

fn cache_key(hash: &KeyedHash, id: &HeaderValue, request: &Request<'_>) -> u128 {
    let names = ASKED_ABOUT.iter().chain(PROTOCOLS.iter().flat_map(|protocol| protocol.headers));
    let values = names
        .flat_map(|name| request.headers.get_all(*name).iter().map(HeaderValue::as_bytes).chain([name.as_bytes()]));
    hash.of(&values.chain([id.as_bytes(), request.client.to_string().as_bytes()]).collect::<Vec<_>>())
}

/// nginx discards the body, so that is in a header too.
fn refused(refusal: &Refusal) -> Response<Bytes> {
    let mut response = problem::refusal(refusal);
    let brief = || {
        let detail = refusal.cause.detail();
        let start = detail[..detail.floor_char_boundary(MAX_PROBLEM_LEN / 2)].to_owned();
        Failure::new(refusal.cause.outcome(), start).to_response().into_body()
    };
    let problem = Some(response.body().clone()).filter(|body| body.len() <= MAX_PROBLEM_LEN).unwrap_or_else(brief);
    response.headers_mut().extend(
        HeaderValue::from_bytes(problem.trim_ascii())
            .ok()
            .map(|problem| (HeaderName::from_static("saip-problem"), problem)),
    );

    response
}
