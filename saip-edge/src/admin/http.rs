//! The read-only routes: `/metrics`, `/healthz` and `/readyz`.

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::{Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};

use super::{Control, metrics};

const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);

pub async fn serve(listener: TcpListener, control: Rc<Control>, stopping: watch::Receiver<bool>) {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (control, stopping) = (control.clone(), stopping.clone());
        let service = service_fn(move |request| {
            std::future::ready(Ok::<_, Infallible>(route(&request, &control, *stopping.borrow())))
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

fn route(request: &Request<Incoming>, control: &Control, is_stopping: bool) -> Response<String> {
    let text = "text/plain; charset=utf-8";
    let (status, content_type, body) = match request.uri().path() {
        _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
            (StatusCode::METHOD_NOT_ALLOWED, text, "read-only\n".into())
        }
        "/metrics"
            if request
                .headers()
                .get(header::ACCEPT)
                .is_some_and(|kinds| String::from_utf8_lossy(kinds.as_bytes()).contains("openmetrics")) =>
        {
            (StatusCode::OK, "application/openmetrics-text; version=1.0.0; charset=utf-8", metrics::open(control))
        }
        "/metrics" => (StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", metrics::classic(control)),
        "/readyz" if is_stopping => (StatusCode::SERVICE_UNAVAILABLE, text, "draining\n".into()),
        "/readyz" | "/healthz" => (StatusCode::OK, text, "ok\n".into()),
        _ => (StatusCode::NOT_FOUND, text, "the routes are /metrics, /healthz and /readyz\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static(content_type));
    response
}
