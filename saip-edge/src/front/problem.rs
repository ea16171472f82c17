//! Refusals and errors as RFC 9457 problem details.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Response, StatusCode, header};
use saip_proxy::Content;
use serde::Serialize;

use super::identity_headers::RESULT;
use crate::pipeline::{Hint, Refusal};

const WANTED_SIGNATURE: &str = r#"sig1=("@authority" "signature-agent");created;expires;tag="web-bot-auth""#;

/// With no `type`, the title is the status code's own phrase.
#[derive(Default, Serialize)]
struct Problem<'a> {
    title: &'a str,
    status: u16,
    detail: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    result: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    server_time: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    signed_string: Option<&'a str>,
}

pub fn refusal(refusal: &Refusal) -> Response<Bytes> {
    let result = refusal.outcome.as_str();
    let mut problem = Problem { detail: &refusal.detail, result: Some(result), ..Problem::default() };
    let mut advice = None;
    match &refusal.hint {
        Hint::None => {}
        Hint::Sign => {
            advice = Some((HeaderName::from_static("accept-signature"), HeaderValue::from_static(WANTED_SIGNATURE)))
        }
        Hint::RetryAfter { seconds } => advice = Some((header::RETRY_AFTER, HeaderValue::from(*seconds))),
        Hint::ServerTime(time) => problem.server_time = Some(*time),
        Hint::SignedString(string) => problem.signed_string = Some(string),
    }
    let mut response =
        respond(StatusCode::from_u16(refusal.outcome.refusal_status()).unwrap_or(StatusCode::FORBIDDEN), problem);
    response.headers_mut().insert(&RESULT, HeaderValue::from_static(result));
    response.headers_mut().extend(advice);
    response
}

pub fn error(status: StatusCode, detail: &str) -> Response<Content> {
    respond(status, Problem { detail, ..Problem::default() }).map(|body| Content::Whole(Some(body)))
}

fn respond(status: StatusCode, problem: Problem<'_>) -> Response<Bytes> {
    let problem = Problem { title: status.canonical_reason().unwrap_or_default(), status: status.as_u16(), ..problem };
    let mut body = serde_json::to_vec(&problem).unwrap_or_default();
    body.push(b'\n');
    let mut response = Response::new(Bytes::from(body));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
