//! The answers that the edge gives itself, as RFC 9457 problem details.

use bytes::Bytes;
use http::{Response, StatusCode};
use saip_policy::Refusal;
use saip_proxy::Content;
use saip_verify::internal::Problem;

pub fn refusal(refusal: &Refusal) -> Response<Bytes> {
    refusal.cause.to_response_by(refusal.rule.as_ref().map(ToString::to_string).as_deref())
}

pub fn error(status: StatusCode, detail: &str) -> Response<Content> {
    Problem { detail, ..Problem::default() }.to_response(status).map(|body| Content::Whole(Some(body)))
}
