//! A small read-only HTTP server, for the metrics and the dashboard.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, spawn_local, yield_now};

pub const TEXT: &str = "text/plain; charset=utf-8";
const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);

/// `route` gets the GET and HEAD requests. When there are too many connections the oldest is closed, so that idle ones
/// cannot keep a probe waiting.
pub async fn serve<F>(listener: TcpListener, route: impl Fn(Request<Incoming>) -> F + 'static)
where
    F: Future<Output = Response<String>> + 'static,
{
    let (mut open, route) = (VecDeque::<JoinHandle<_>>::new(), Rc::new(route));
    loop {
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
        open.retain(|task| !task.is_finished());
        if open.len() == MAX_CONNECTIONS {
            open.pop_front().inspect(JoinHandle::abort);
        }
        open.push_back(spawn_local(tokio::time::timeout(CONNECTION_TIMEOUT, connection)));
        // A request that has arrived is read before later connections can push it out.
        yield_now().await;
    }
}

pub fn response(status: StatusCode, content_type: &'static str, body: impl Into<String>) -> Response<String> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
