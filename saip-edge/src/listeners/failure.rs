//! Logs and answers a request that is malformed, or that its upstream has failed.

use http::{Response, StatusCode};
use saip_proxy::{Content, ForwardError, UpstreamError};

use super::connection::Connection;
use super::listener::ListenerContext;
use super::problem;

pub fn refuse_request(
    listener: &ListenerContext,
    connection: &Connection,
    status: StatusCode,
    cause: &str,
) -> Response<Content> {
    if listener.worker.server.error_log.client.admits() {
        tracing::info!(client = %connection.peer.get().address, cause, "refused a request");
    }
    if !connection.is_http2.get() {
        connection.finish();
    }
    problem::error(status, cause)
}

pub fn upstream_failure(
    listener: &ListenerContext,
    connection: &Connection,
    ForwardError { cause: error, server }: ForwardError,
) -> Response<Content> {
    let (status, detail) = match &error {
        UpstreamError::BodyStalled => {
            return refuse_request(listener, connection, StatusCode::REQUEST_TIMEOUT, "the request's body stalled");
        }
        UpstreamError::BodyBroken => {
            return refuse_request(listener, connection, StatusCode::BAD_REQUEST, "the request's body is broken");
        }
        UpstreamError::BadHost => {
            return refuse_request(listener, connection, StatusCode::BAD_REQUEST, "the Host header is invalid");
        }
        UpstreamError::Timeout(_) => (StatusCode::GATEWAY_TIMEOUT, "the upstream did not answer in time"),
        UpstreamError::Connect(_) => (StatusCode::BAD_GATEWAY, "the upstream cannot be reached"),
        UpstreamError::Exchange(_) | UpstreamError::Io(_) | UpstreamError::Protocol(_) => {
            (StatusCode::BAD_GATEWAY, "the upstream gave no valid answer")
        }
    };
    listener.worker.server.error_log.upstream_failures.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    // A server that cannot be reached is logged once, when it goes down.
    if let Some(upstream) = server
        && listener.worker.server.error_log.upstream.admits()
    {
        tracing::warn!(%upstream, cause = error.with_causes(), "{detail}");
    }
    problem::error(status, detail)
}
