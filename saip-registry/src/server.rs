//! Connections, TLS and HTTP.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use http::{Method, Request, Response, header};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::{Body, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use saip_limits::{ClientNetwork, Lines, Owner};
use serde_json::json;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::api;
use crate::problem::{Answer, Problem, refuse};
use crate::rates::Topic;
use crate::registry::Registry;
use crate::settings::Settings;
use crate::topics::{self, EDGE_REQUEST_LEN};

const MAX_CONNECTIONS: usize = 900;
const MAX_BODY_LEN: usize = 512 << 10;
/// For the handshake, a head and a body, each.
const PATIENCE: Duration = Duration::from_secs(10);
/// After this a connection is asked to close, and it is closed [`PATIENCE`] later.
const LIFETIME: Duration = Duration::from_secs(60);

pub struct Server {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
}

impl Server {
    pub async fn bind(settings: &Settings) -> Result<Self> {
        let tls = settings.tls_key.as_ref().map(|path| {
            let key = PrivateKeyDer::from_pem_file(path)
                .with_context(|| format!("{} holds no readable private key", path.display()))?;
            let builder =
                rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
            let chain = saip_net::web::certificates(settings.tls_certificate.as_deref())?;
            let config =
                builder.with_safe_default_protocol_versions()?.with_no_client_auth().with_single_cert(chain, key);
            anyhow::Ok(Arc::new(config.context("--tls-key does not fit --tls-certificate")?).into())
        });
        let listener = TcpListener::bind(settings.listen)
            .await
            .with_context(|| format!("cannot listen on {}", settings.listen))?;
        Ok(Self { listener, tls: tls.transpose()? })
    }

    pub fn url(&self) -> Result<String> {
        Ok(format!("http{}://{}", if self.tls.is_some() { "s" } else { "" }, self.listener.local_addr()?))
    }

    /// When there are too many connections, the address that has the most loses its oldest.
    pub async fn serve(self, registry: Arc<Registry>) {
        let open = Arc::new(Mutex::new(Lines::new(MAX_CONNECTIONS)));
        loop {
            let Ok((stream, sender)) = self.listener.accept().await else {
                sleep(Duration::from_millis(50)).await;
                continue;
            };
            let (registry, tls, _) = (registry.clone(), self.tls.clone(), stream.set_nodelay(true));
            let (stay, pushed_out) = oneshot::channel::<Infallible>();
            let ((place, _), open) = (open.lock().push(Owner::address(sender.ip()), stay), open.clone());
            let serve = async move {
                match tls {
                    Some(tls) => {
                        if let Ok(Ok(stream)) = timeout(PATIENCE, tls.accept(stream)).await {
                            converse(stream, sender.ip(), &registry).await
                        }
                    }
                    None => converse(stream, sender.ip(), &registry).await,
                }
            };
            tokio::spawn(async move {
                tokio::select! { () = serve => drop(open.lock().remove(place)), _ = pushed_out => {} }
            });
        }
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, sender: IpAddr, registry: &Arc<Registry>) {
    let service = service_fn(|request| {
        let registry = registry.clone();
        async move { Ok::<_, Infallible>(respond(answer(&registry, sender, request).await)) }
    });
    let mut builder = hyper::server::conn::http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(32 << 10);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    if timeout(LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(PATIENCE, connection).await;
    }
}

async fn answer(registry: &Registry, sender: IpAddr, request: Request<Incoming>) -> Answer<String> {
    let (head, body) = request.into_parts();
    let path = head.uri.path().trim_start_matches('/');
    match head.method {
        Method::GET | Method::HEAD => {
            registry.rates.admit(&registry.settings, sender, || topics::of_get(&registry.database, path))?;
            api::get(registry, path, head.uri.query().unwrap_or_default())
        }
        Method::POST => {
            let body = read(body).await;
            let short = body.as_ref().ok().filter(|body| body.len() <= EDGE_REQUEST_LEN);
            registry.rates.admit(&registry.settings, sender, || {
                short.map_or(Topic::Other, |body| topics::of_post(&registry.database, body))
            })?;
            api::post(registry, ClientNetwork::of(sender), path, &body?).await
        }
        _ => Err(refuse(405, "the methods are GET and POST; see /openapi.json")),
    }
}

async fn read(body: Incoming) -> Answer<Bytes> {
    let too_large = || refuse(413, "a request is at most 512 KiB");
    if body.size_hint().lower() > MAX_BODY_LEN as u64 {
        return Err(too_large());
    }
    match timeout(PATIENCE, Limited::new(body, MAX_BODY_LEN).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        _ => Err(refuse(408, "the request's body has not arrived")),
    }
}

fn respond(answer: Answer<String>) -> Response<Full<Bytes>> {
    let mut builder = Response::builder().header(header::CACHE_CONTROL, "no-store");
    let (status, kind, body) = match answer {
        Ok(body) => (200, "application/json", body),
        Err(Problem { status, detail, retry_after, .. }) => {
            if let Some(seconds) = retry_after {
                builder = builder.header(header::RETRY_AFTER, seconds);
            }
            (status, "application/problem+json", json!({ "status": status, "detail": detail }).to_string())
        }
    };
    let builder = builder.status(status).header(header::CONTENT_TYPE, kind);
    builder.body(body.into()).expect("the statuses and headers are constants")
}
