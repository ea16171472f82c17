//! Forward-auth: a proxy describes a request in headers, and gets the verdict.

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use hyper::body::{Body as _, Incoming};
use saip_limits::clock::{Now, SECOND};
use saip_proto::{Context, Outcome};
use saip_proxy::Content;

use super::buffered_body::BodyBuffer;
use super::connection::Connection;
use super::failure::refuse_request;
use super::listener::ListenerContext;
use super::{forwarded, identity_headers, problem};
use crate::pipeline::{Body, Digests, Refusal, Request, Site, Verdict};

const ANSWER_LIFETIME: u64 = 60 * SECOND;
/// With the other headers, this fits in the 4 KiB in which nginx reads an answer's head.
const MAX_PROBLEM_LEN: usize = 1024;
/// The headers that a verdict rests on, beside the client's address.
const ASKED_ABOUT: [&str; 8] = [
    "x-forwarded-method",
    "x-forwarded-uri",
    "x-forwarded-host",
    "saip",
    "apertoid-signature",
    "signature",
    "signature-input",
    "user-agent",
];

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
    fn digests(&self) -> LocalBoxFuture<'_, Result<Digests, Refusal>> {
        let cause = "the signature covers the body, and the front proxy has not sent all of that to be checked";
        if self.is_empty {
            "".digests()
        } else {
            Box::pin(std::future::ready(Err(Refusal::new(Outcome::PermError, cause))))
        }
    }
}

pub async fn answer(
    listener: &ListenerContext,
    connection: &Connection,
    id_header: Option<&HeaderName>,
    head: &Parts,
    body: Incoming,
) -> Response<Content> {
    let (worker, headers, now) = (&listener.worker, &head.headers, Now::read());
    let method = headers.get_all("x-forwarded-method").iter().next_back().and_then(|method| method.to_str().ok());
    let Some((method, target)) = method.zip(forwarded::original_target(headers)) else {
        return refuse_request(
            listener,
            connection,
            StatusCode::BAD_REQUEST,
            "the proxy must set X-Forwarded-Method and X-Forwarded-Uri",
        );
    };
    // The proxy replaces only the exact names, and would pass this one on.
    if headers.keys().any(|name| identity_headers::is_ours(name) && !identity_headers::ALL.contains(&name)) {
        let refusal = Refusal::new(
            Outcome::Malformed,
            "a header is spelled like one of the identity headers, which only the edge may set",
        );
        if worker.server.error_log.client.admits() {
            tracing::info!(proxy = %connection.peer.get().address, cause = &*refusal.detail, "refused a request");
        }
        return refused(&refusal).map(|body| Content::Whole(Some(body)));
    }
    let client = forwarded::client(headers, connection.peer.get().address, |hop| listener.config.settings.trusts(hop));
    let key = id_header.and_then(|name| headers.get(name)).filter(|id| !id.is_empty()).map(|id| {
        let (client, mut parts) = (client.to_string(), vec![id.as_bytes()]);
        parts.extend(
            ASKED_ABOUT
                .iter()
                .flat_map(|name| headers.get_all(*name).iter().map(HeaderValue::as_bytes).chain([name.as_bytes()])),
        );
        worker.answers.hash.of(&[&parts[..], &[client.as_bytes()]].concat())
    });
    if let Some((_, given)) =
        key.and_then(|key| worker.answers.given.get(&key)).filter(|(at, _)| now.monotonic < at + ANSWER_LIFETIME)
    {
        return given.map(|body| Content::Whole(Some(body)));
    }

    let withheld = body.is_end_stream().then(|| Withheld::of(method, headers.get("x-forwarded-content-length")));
    let buffer = BodyBuffer::new(body, headers, client, worker);
    let request = Request {
        site: Site { is_tls: false, is_forwarded: true, target },
        body: withheld.as_ref().map_or(&buffer, |withheld| withheld),
        room: worker.room(),
        ..Request::new(headers, Context::Http { method, target }, client)
    };
    let Verdict { protocol, name, decision, notes, .. } = worker.pipeline.judge(request, now).await;
    let mut response = decision.as_ref().map_or_else(refused, |admission| {
        let mut response = Response::default();
        // Some proxies keep the client's own header, or a placeholder, for one that the answer lacks.
        *response.headers_mut() =
            HeaderMap::from_iter(identity_headers::ALL.map(|name| (name.clone(), HeaderValue::from_static(""))));
        identity_headers::add(response.headers_mut(), *admission, protocol, name);
        response
    });
    notes.iter().for_each(|notes| identity_headers::tell_agent(response.headers_mut(), notes));
    if let Some(key) = key.filter(|_| decision.is_ok()) {
        worker.answers.given.insert(key, (now.monotonic, response.clone()));
    }
    response.map(|body| Content::Whole(Some(body)))
}

/// nginx discards the body, so that is in a header too.
fn refused(refusal: &Refusal) -> Response<Bytes> {
    let mut response = problem::refusal(refusal);
    let brief = || {
        problem::refusal(&Refusal::new(
            refusal.outcome,
            refusal.detail[..refusal.detail.floor_char_boundary(MAX_PROBLEM_LEN / 2)].to_owned(),
        ))
        .into_body()
    };
    let problem = Some(response.body().clone()).filter(|body| body.len() <= MAX_PROBLEM_LEN).unwrap_or_else(brief);
    response.headers_mut().extend(
        HeaderValue::from_bytes(problem.trim_ascii())
            .ok()
            .map(|problem| (HeaderName::from_static("saip-problem"), problem)),
    );

    response
}
