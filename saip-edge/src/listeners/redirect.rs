//! The role that sends every request on to HTTPS, and answers ACME's challenges.

use http::request::Parts;
use http::{HeaderValue, Response, StatusCode, header};
use saip_proxy::{Content, Target};
use saip_verify::internal::Host;

use super::connection::Connection;
use super::failure::refuse_request;
use super::listener::ListenerContext;

pub fn answer(
    listener: &ListenerContext,
    connection: &Connection,
    port: u16,
    head: &Parts,
    target: &Target,
) -> Response<Content> {
    let host = head.headers.get(header::HOST).and_then(|host| Host::parse(host.to_str().ok()?));
    let managed = &listener.worker.pipeline.node().certificates;
    if let Some(answer) = host.as_ref().and_then(|host| managed.key_authorization(host.as_str(), target.as_str())) {
        let mut response = Response::new(Content::Whole(Some(answer.into())));
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
        return response;
    }
    let Some(location) = host.and_then(|host| location(&host, port, target)) else {
        return refuse_request(
            listener,
            connection,
            StatusCode::BAD_REQUEST,
            "a redirect needs a valid host and a path",
        );
    };
    let mut response = Response::new(Content::Whole(None));
    // Every client knows 301, and may change the method after it.
    *response.status_mut() =
        if head.method.is_safe() { StatusCode::MOVED_PERMANENTLY } else { StatusCode::PERMANENT_REDIRECT };
    response.headers_mut().insert(header::LOCATION, location);
    response
}

fn location(host: &Host<'_>, port: u16, target: &Target) -> Option<HeaderValue> {
    let port = if port == 443 { String::new() } else { format!(":{port}") };
    let path = Some(target.as_bytes()).filter(|path| path.starts_with(b"/"))?;
    HeaderValue::from_bytes(&[b"https://", host.as_str().as_bytes(), port.as_bytes(), path].concat()).ok()
}
