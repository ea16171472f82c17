//! A small read-only HTTP server, for the metrics and the dashboard.

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

pub const TEXT: &str = "text/plain; charset=utf-8";
const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);

/// `route` gets the GET and HEAD requests.
pub async fn serve<F>(listener: TcpListener, route: impl Fn(Request<Incoming>) -> F + 'static)
where
    F: Future<Output = Response<String>> + 'static,
{
    let (permits, route) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), Rc::new(route));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let route = route.clone();
        let service = service_fn(move |request: Request<Incoming>| {
            let routed = [Method::GET, Method::HEAD].contains(request.method()).then(|| route(request));
            async move {
                Ok::<_, Infallible>(match routed {
                    Some(routed) => routed.await,
                    None => response(StatusCode::METHOD_NOT_ALLOWED, TEXT, "read-only\n"),
                })
            }
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(16 << 10)
            .serve_connection(TokioIo::new(stream), service);
        tokio::task::spawn_local(async move {
            let _ = tokio::time::timeout(CONNECTION_TIMEOUT, connection).await;
            drop(permit);
        });
    }
}

pub fn response(status: StatusCode, content_type: &'static str, body: impl Into<String>) -> Response<String> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
