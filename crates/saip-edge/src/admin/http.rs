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
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};

use super::{Control, Status};

const MAX_CONNECTIONS: usize = 64;
const PATIENCE: Duration = Duration::from_secs(5);

pub async fn serve(listener: TcpListener, control: Rc<Control>, stopping: watch::Receiver<bool>) {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = room.clone().acquire_owned().await {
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
            let _ = tokio::time::timeout(PATIENCE, connection).await;
            drop(place);
        });
    }
}

fn route(request: &Request<Incoming>, control: &Control, is_stopping: bool) -> Response<String> {
    let text = "text/plain; charset=utf-8";
    let (status, content_type, body) = match request.uri().path() {
        _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
            (StatusCode::METHOD_NOT_ALLOWED, text, "read-only\n".into())
        }
        "/metrics" => {
            (StatusCode::OK, "application/openmetrics-text; version=1.0.0; charset=utf-8", metrics(&control.status()))
        }
        "/readyz" if is_stopping => (StatusCode::SERVICE_UNAVAILABLE, text, "draining\n".into()),
        "/readyz" | "/healthz" => (StatusCode::OK, text, "ok\n".into()),
        _ => (StatusCode::NOT_FOUND, text, "the routes are /metrics, /healthz and /readyz\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static(content_type));
    response
}

fn metrics(status: &Status) -> String {
    let mut registry = Registry::with_prefix("saip");
    let requests = status.requests.iter().map(|(result, count)| (result.as_str(), *count));
    registry.register("requests", "Requests by result", counters("result", requests));
    let hooks =
        status.kernel.iter().flat_map(|kernel| [("xdp", &kernel.xdp), ("socket_filter", &kernel.socket_filter)]);
    let blocked = hooks.clone().map(|(hook, dropped)| (hook, dropped.blocked_packets));
    registry.register("kernel_blocked_packets", "Packets dropped from blocked networks", counters("hook", blocked));
    let shut_out = hooks.clone().map(|(hook, dropped)| (hook, dropped.shut_out_packets));
    registry.register("kernel_shut_out_packets", "SYNs dropped from shut-out clients", counters("hook", shut_out));
    registry.register(
        "shut_outs",
        "Times that a client was shut out",
        ConstCounter::new(status.shut_outs.unwrap_or(0)),
    );
    let dropped = hooks.map(|(hook, dropped)| (hook, dropped.dropped_requests));
    registry.register("kernel_dropped_requests", "Requests dropped in the kernel", counters("hook", dropped));
    let narrowings = ConstCounter::new(status.window_narrowings);
    registry.register("window_narrowings", "Times that a full nonce cache narrowed a time window", narrowings);
    registry.register(
        "audit_dropped",
        "Lines that the audit log has lost",
        ConstCounter::new(status.audit_dropped.unwrap_or(0)),
    );
    for (name, help, value) in [
        ("connections", "Open client connections", status.connections),
        ("nonces", "Nonces in the cache", status.nonces),
        (
            "kernel_loaded",
            "1 if the kernel programs are loaded and working",
            status.kernel.as_ref().is_some_and(|kernel| kernel.fault.is_none()).into(),
        ),
        ("failed_backends", "Back ends that failed their self-test", status.failed_backends.len()),
        ("dnssec_stripped", "1 if the resolver strips DNSSEC records", status.dnssec_stripped.into()),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).expect("writing to a string cannot fail");
    text
}

fn counters<'a>(
    label: &'static str,
    values: impl Iterator<Item = (&'a str, u64)>,
) -> Family<[(&'static str, String); 1], Counter> {
    let family: Family<_, Counter> = Family::default();
    for (name, count) in values {
        family.get_or_create(&[(label, name.to_owned())]).inc_by(count);
    }
    family
}
