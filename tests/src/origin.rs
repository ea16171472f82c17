//! Sites for the edge to stand in front of. Each runs until the test's process ends.

use std::collections::BTreeMap;
use std::io;
use std::net::TcpListener;
use std::path::Path;

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::json;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::client::Client;
use crate::http2::Body;
use crate::tls;

/// Starts a site that answers with a JSON account of each request, and gives its URL. A request
/// with `TE: trailers` also gets the trailer `grpc-status: 0`.
pub fn echo() -> String {
    echo_over(false, false)
}

/// Over TLS, an HTTP/2 site also speaks HTTP/1.1 to a client that offers nothing else.
pub fn echo_over(is_tls: bool, is_http2: bool) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let scheme = match (is_tls, is_http2) {
        (true, _) => "https",
        (false, true) => "h2c",
        (false, false) => "http",
    };
    let url = format!("{scheme}://{}", listener.local_addr().unwrap());
    listener.set_nonblocking(true).unwrap();
    let acceptor = is_tls.then(|| {
        let mut config = (*tls::server("http/1.1")).clone();
        config.alpn_protocols.splice(..0, is_http2.then(|| b"h2".into()));
        tokio_rustls::TlsAcceptor::from(std::sync::Arc::new(config))
    });
    in_background(async move {
        let listener = tokio::net::TcpListener::from_std(listener).unwrap();
        while let Ok((stream, peer)) = listener.accept().await {
            stream.set_nodelay(true).unwrap();
            let acceptor = acceptor.clone();
            tokio::spawn(async move {
                match acceptor {
                    Some(acceptor) => {
                        let stream = acceptor.accept(stream).await.ok()?;
                        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
                        serve(stream, is_http2, peer.port()).await
                    }
                    None => serve(stream, is_http2, peer.port()).await,
                }
            });
        }
    });
    url
}

pub fn echo_at(path: &Path) -> String {
    let listener = std::os::unix::net::UnixListener::bind(path).unwrap();
    listener.set_nonblocking(true).unwrap();
    in_background(async move {
        let listener = tokio::net::UnixListener::from_std(listener).unwrap();
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(serve(stream, false, 0));
        }
    });
    format!("unix:{}", path.display())
}

/// Starts a site that gives every request this status, and closes.
pub fn answering(status: u16) -> String {
    scripted(move |_, client| {
        client.write(format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"))
    })
}

/// Starts a site that reads the head of each connection's first request, and leaves the rest to `script`.
pub fn scripted(script: impl Fn(HeaderMap, &mut Client) -> io::Result<()> + Send + Sync + 'static) -> String {
    scripted_over(false, script)
}

/// Over TLS it closes without a close_notify.
pub fn scripted_over(
    is_tls: bool,
    script: impl Fn(HeaderMap, &mut Client) -> io::Result<()> + Send + Sync + 'static,
) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("{}://{}", if is_tls { "https" } else { "http" }, listener.local_addr().unwrap());
    std::thread::spawn(move || {
        std::thread::scope(|scope| {
            for stream in listener.incoming().flatten() {
                scope.spawn(|| {
                    stream.set_nodelay(true)?;
                    let mut edge = Client::over(stream, false);
                    if is_tls {
                        let session = rustls::ServerConnection::new(tls::server("http/1.1")).unwrap();
                        let secured = rustls::StreamOwned::new(session, edge.socket.try_clone()?);
                        edge.stream = io::BufReader::new(Box::new(secured));
                    }
                    edge.line()?;
                    script(edge.fields()?, &mut edge)
                });
            }
        });
    });
    url
}

fn in_background(work: impl Future<Output = ()> + Send + 'static) {
    std::thread::spawn(|| tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work));
}

async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, is_http2: bool, port: u16) -> Option<()> {
    let (stream, service) = (TokioIo::new(stream), service_fn(move |request| account(request, port)));
    if is_http2 {
        http2::Builder::new(TokioExecutor::new()).serve_connection(stream, service).await.ok()
    } else {
        http1::Builder::new().max_headers(256).serve_connection(stream, service).await.ok()
    }
}

async fn account(request: Request<Incoming>, port: u16) -> hyper::Result<Response<Body>> {
    let (head, mut body) = request.into_parts();
    let (mut len, mut start, mut trailers) = (0, Vec::<u8>::new(), HeaderMap::new());
    let mut sum = 0;
    while let Some(frame) = body.frame().await {
        match frame?.into_data() {
            Ok(data) => {
                len += data.len();
                if head.headers.contains_key("sum-body") {
                    sum = checksum(sum, &data);
                }
                start.extend(data.iter().take(4096 - start.len()));
            }
            Err(frame) => trailers = frame.into_trailers().unwrap(),
        }
    }
    let account = json!({
        "method": head.method.as_str(),
        "target": head.uri.path_and_query().map(|target| target.as_str()),
        "authority": head.uri.authority().map(|authority| authority.as_str()),
        "version": format!("{:?}", head.version),
        "port": port,
        "headers": joined(&head.headers),
        "body_len": len, "body_sum": sum,
        "body_start": String::from_utf8_lossy(&start),
        "trailers": joined(&trailers),
    });
    let body = Full::new(Bytes::from(account.to_string()));
    if !head.headers.contains_key("te") {
        return Ok(Response::new(body.boxed()));
    }
    let status = HeaderMap::from_iter([("grpc-status".parse().unwrap(), 0.into())]);
    let body = body.with_trailers(std::future::ready(Some(Ok(status)))).map_frame(|frame| frame).boxed();
    Ok(Response::builder().header("trailer", "grpc-status").body(body).unwrap())
}

fn joined(headers: &HeaderMap) -> BTreeMap<&str, String> {
    let values = |name| headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
    headers.keys().map(|name| (name.as_str(), values(name).collect::<Vec<_>>().join("|"))).collect()
}

/// What the echoing origin gives as `body_sum`, from 0, for a request with a `Sum-Body` header.
pub fn checksum(sum: u32, bytes: &[u8]) -> u32 {
    bytes.iter().fold(sum, |sum, byte| sum.wrapping_mul(31).wrapping_add(u32::from(*byte)))
}
