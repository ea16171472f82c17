//! The routes of `admin.http`: `/metrics`, `/healthz` and `/readyz`.

use std::cell::Cell;
use std::rc::Rc;

use http::{Request, Response, StatusCode, header};
use hyper::body::Incoming;
use tokio::net::TcpListener;
use tokio::sync::watch;

use super::http::{TEXT, response};
use super::{Control, http as server, metrics};

pub async fn serve(
    listener: TcpListener,
    handed_over: watch::Receiver<bool>,
    control: Rc<Control>,
    is_ready: Rc<Cell<bool>>,
) {
    server::serve(listener, handed_over, move |request| std::future::ready(route(&request, &control, is_ready.get())))
        .await;
}

fn route(request: &Request<Incoming>, control: &Control, is_ready: bool) -> Response<String> {
    let accepted = request.headers().get(header::ACCEPT).map(|kinds| String::from_utf8_lossy(kinds.as_bytes()));
    match request.uri().path() {
        "/metrics" if accepted.is_some_and(|kinds| kinds.contains("openmetrics")) => response(
            StatusCode::OK,
            "application/openmetrics-text; version=1.0.0; charset=utf-8",
            metrics::open(control),
        ),
        "/metrics" => response(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", metrics::classic(control)),
        "/readyz" if !is_ready => response(StatusCode::SERVICE_UNAVAILABLE, TEXT, "draining\n"),
        "/readyz" | "/healthz" => response(StatusCode::OK, TEXT, "ok\n"),
        _ => response(StatusCode::NOT_FOUND, TEXT, "the routes are /metrics, /healthz and /readyz\n"),
    }
}
