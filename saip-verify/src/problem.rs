//! Refusals and errors as RFC 9457 problem details.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Response, StatusCode, header};
use serde::Serialize;

const WANTED_SIGNATURE: &str = r#"sig1=("@authority" "signature-agent";key="sig1");created;expires;tag="web-bot-auth""#;

/// With no `type`, the title is the status code's own phrase.
#[derive(Default, Serialize)]
pub struct Problem<'a> {
    pub detail: &'a str,
    /// It is also sent as `SAIP-Result`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub server_time: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signed_string: Option<&'a str>,
    #[serde(skip)]
    pub retry_after: Option<u64>,
    #[serde(skip)]
    pub asks_for_signature: bool,
    #[serde(skip)]
    pub wanted_nonce: Option<&'a str>,
    #[serde(skip)]
    pub challenge: Option<&'a str>,
}

#[derive(Serialize)]
struct Document<'a> {
    title: &'a str,
    status: u16,
    #[serde(flatten)]
    problem: &'a Problem<'a>,
}

impl Problem<'_> {
    pub fn to_response(&self, status: StatusCode) -> Response<Bytes> {
        let document =
            Document { title: status.canonical_reason().unwrap_or_default(), status: status.as_u16(), problem: self };
        let mut body = serde_json::to_vec(&document).unwrap_or_default();
        body.push(b'\n');
        let mut response = Response::new(Bytes::from(body));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        if let Some(result) = self.result {
            headers.insert(HeaderName::from_static("saip-result"), HeaderValue::from_static(result));
        }
        if let Some(seconds) = self.retry_after {
            headers.insert(header::RETRY_AFTER, seconds.into());
        }
        if let Some(challenge) = self.challenge.and_then(|challenge| HeaderValue::from_str(challenge).ok()) {
            headers.insert(header::WWW_AUTHENTICATE, challenge);
        }
        if self.asks_for_signature {
            let with_nonce =
                self.wanted_nonce.and_then(|nonce| format!("{WANTED_SIGNATURE};nonce={nonce:?}").parse().ok());
            let wanted = with_nonce.unwrap_or(HeaderValue::from_static(WANTED_SIGNATURE));
            headers.insert(HeaderName::from_static("accept-signature"), wanted);
        }
        response
    }
}
