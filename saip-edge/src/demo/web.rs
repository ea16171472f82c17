//! The demo's origin, and its client.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::Result;
use http::{Request, Response, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpSocket};

const ROBOTS: &str = "User-agent: *\nDisallow: /private/\n";
const ARTICLE_LEN: usize = 24_000;

/// Starts a site that has a robots.txt and articles, and otherwise answers with the identity headers that it was given.
pub async fn start_origin() -> io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(
                hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service_fn(echo)),
            );
        }
    });
    Ok(address)
}

async fn echo(request: Request<Incoming>) -> Result<Response<String>, Infallible> {
    let names = ["SAIP-Result", "SAIP-Class", "SAIP-Verified-Id", "SAIP-Claimed-Id"];
    let line = |name: &str| Some(format!("{name}: {}\n", request.headers().get(name)?.to_str().ok()?));
    let identity: String = names.into_iter().filter_map(line).collect();
    Ok(Response::new(match request.uri().path() {
        "/robots.txt" => ROBOTS.into(),
        path if path.starts_with("/articles/") => identity + &" ".repeat(ARTICLE_LEN),
        _ => identity,
    }))
}

/// One request on a connection of its own, from an address on loopback.
pub async fn get(
    source: Ipv4Addr,
    edge: SocketAddr,
    target: &str,
    header: Option<(&str, &str)>,
) -> Result<Response<String>> {
    let socket = TcpSocket::new_v4()?;
    socket.bind((source, 0).into())?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(socket.connect(edge).await?)).await?;
    tokio::spawn(connection);
    let request = Request::get(target).header(header::HOST, edge.to_string());
    let request = header.into_iter().fold(request, |request, (name, value)| request.header(name, value));
    let (head, body) = sender.send_request(request.body(String::new())?).await?.into_parts();
    Ok(Response::from_parts(head, String::from_utf8_lossy(&body.collect().await?.to_bytes()).into()))
}
