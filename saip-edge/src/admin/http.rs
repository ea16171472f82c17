//! A small read-only HTTP server, for the metrics and the dashboard.

use std::cell::RefCell;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use saip_limits::{Lines, Owner};
use tokio::net::TcpListener;
use tokio::sync::{oneshot, watch};
use tokio::task::{spawn_local, yield_now};

pub const TEXT: &str = "text/plain; charset=utf-8";
const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);

/// `route` gets the GET and HEAD requests. When there are too many connections, the address that has the most loses its
/// oldest, so that idle ones cannot keep a probe waiting.
/// It serves until `handed_over` is set, and each connection holds a copy of that until it has been answered.
pub async fn serve<F>(
    listener: TcpListener,
    mut handed_over: watch::Receiver<bool>,
    route: impl Fn(Request<Incoming>) -> F + 'static,
) where
    F: Future<Output = Response<String>> + 'static,
{
    let (open, route) = (Rc::new(RefCell::new(Lines::new(MAX_CONNECTIONS))), Rc::new(route));
    loop {
        let accepted = tokio::select! {
            biased;
            Ok(_) = handed_over.wait_for(|is_so| *is_so) => return,
            accepted = listener.accept() => accepted,
        };
        let Ok((stream, peer)) = accepted else {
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
        let (stay, pushed_out) = oneshot::channel::<Infallible>();
        let (place, open) = (open.borrow_mut().push(Owner::address(peer.ip()), stay).0, open.clone());
        let unanswered = handed_over.clone();
        spawn_local(async move {
            tokio::select! { _ = tokio::time::timeout(CONNECTION_TIMEOUT, connection) => {}, _ = pushed_out => {} }
            open.borrow_mut().remove(place);
            drop(unanswered);
        });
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
