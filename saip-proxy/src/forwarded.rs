//! Writes the `X-Forwarded-*` headers for the upstream.

use std::net::IpAddr;

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::connection::Connection;

static FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static HTTP: HeaderValue = HeaderValue::from_static("http");
static HTTPS: HeaderValue = HeaderValue::from_static("https");

/// What a trusted proxy has said of its client's request, in whichever headers.
pub struct Original {
    pub client: IpAddr,
    pub is_https: bool,
    /// `None` if it is the request's `Host`.
    pub host: Option<HeaderValue>,
}

/// Adds this hop. What an untrusted peer sent must have been removed. Says whether there is a `Host`.
pub fn add<S>(headers: &mut HeaderMap, connection: &Connection<S>, original: Option<Original>) -> bool {
    let text = |text: &[u8]| HeaderValue::from_bytes(text).expect("addresses and header values make a header value");
    let peer = connection.peer_header.get_or_init(|| text(connection.peer.get().address.to_string().as_bytes()));
    let chain = if connection.peer.get().is_trusted && headers.contains_key(&FOR) {
        text(
            &headers.get_all(&FOR).iter().chain([peer]).map(HeaderValue::as_bytes).collect::<Vec<_>>().join(&b", "[..]),
        )
    } else if let Some(original) = original.as_ref().filter(|it| it.client != connection.peer.get().address) {
        text(&[original.client.to_string().as_bytes(), b", ", peer.as_bytes()].concat())
    } else {
        peer.clone()
    };
    headers.insert(&FOR, chain);
    let is_https = original.as_ref().map_or(connection.is_https.get(), |original| original.is_https);
    headers.entry(&PROTO).or_insert(HeaderValue::clone(if is_https { &HTTPS } else { &HTTP }));
    if let Some(host) = original.and_then(|original| original.host) {
        headers.entry(&HOST).or_insert(host);
    }
    let Some(host) = headers.get(header::HOST).cloned() else { return false };
    headers.entry(&HOST).or_insert(host);
    true
}
