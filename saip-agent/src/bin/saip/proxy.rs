//! `saip proxy`.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use http::{HeaderMap, Request, Response, StatusCode, header};
use http_body_util::{Either, Full};
use hyper::body::Incoming;
use hyper_util::rt::{TokioIo, TokioTimer};
use saip_agent::{Sign, SignedBody};
use saip_net::web;
use tokio::net::TcpListener;
use tower_layer::Layer;
use tower_service::Service;

use crate::{ca_file, keys};

const HOP_BY_HOP: [&str; 7] =
    ["connection", "keep-alive", "proxy-authorization", "proxy-connection", "te", "transfer-encoding", "upgrade"];

#[derive(clap::Args)]
pub struct Arguments {
    /// The site, such as https://site.example
    #[arg(value_parser = web::base_url)]
    site: String,
    /// Where to listen, on loopback. Whoever can connect signs as the agent
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8899", value_parser = saip_input::local_address)]
    listen: SocketAddr,
    /// Also trust the certificates in this PEM file
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Give up on an answer that has not begun by then
    #[arg(long, default_value = "5min", value_parser = saip_input::duration)]
    timeout: Duration,
    #[command(flatten)]
    keys: keys::Arguments,
}

#[derive(Clone)]
struct Proxy {
    client: Sign<web::Client<SignedBody<Incoming>>>,
    site: String,
    timeout: Duration,
}

pub async fn run(arguments: &Arguments) -> Result<()> {
    ensure!(arguments.listen.ip().is_loopback(), "--listen must be on loopback, or anyone could sign as the agent");
    let client = arguments.keys.open()?.into_layer()?.layer(web::client(&ca_file::read(arguments.ca_file.as_deref())?));
    let proxy = Proxy { client, site: arguments.site.clone(), timeout: arguments.timeout };
    let listener =
        TcpListener::bind(arguments.listen).await.with_context(|| format!("cannot listen on {}", arguments.listen))?;
    eprintln!("listening on http://{}, for {}", listener.local_addr()?, proxy.site);
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let (proxy, _) = (proxy.clone(), stream.set_nodelay(true));
        let service = hyper::service::service_fn(move |request| proxy.clone().answer(request));
        tokio::spawn(
            hyper::server::conn::http1::Builder::new()
                .timer(TokioTimer::new())
                .serve_connection(TokioIo::new(stream), service),
        );
    }
}

impl Proxy {
    async fn answer(self, request: Request<Incoming>) -> Result<Response<Either<Incoming, Full<Bytes>>>, Infallible> {
        let (status, answer) = match is_from_program(request.headers()) {
            true => (StatusCode::BAD_GATEWAY, self.forward(request).await),
            false => (
                StatusCode::FORBIDDEN,
                Err(anyhow!("it signs only for programs that ask it by its address, and not for web pages")),
            ),
        };
        Ok(answer.map(|response| response.map(Either::Left)).unwrap_or_else(|error| {
            eprintln!("saip: {error:#}");
            let mut response = Response::new(Either::Right(format!("saip proxy: {error:#}\n").into()));
            *response.status_mut() = status;
            response
        }))
    }

    async fn forward(mut self, mut request: Request<Incoming>) -> Result<Response<Incoming>> {
        let target = crate::target::of(request.uri());
        ensure!(target.starts_with('/'), "the request has no path");
        *request.uri_mut() = format!("{}{target}", self.site).parse()?;
        request.headers_mut().remove(header::HOST);
        remove_hop_by_hop(request.headers_mut());
        let answer = tokio::time::timeout(self.timeout, self.client.call(request))
            .await
            .context("the site has not answered in time")?;
        let mut response = answer.map_err(anyhow::Error::from_boxed)?;
        remove_hop_by_hop(response.headers_mut());
        Ok(response)
    }
}

/// A page in a browser can reach loopback, under its own name too.
fn is_from_program(headers: &HeaderMap) -> bool {
    let authority = headers.get(header::HOST).and_then(|host| http::uri::Authority::try_from(host.as_bytes()).ok());
    let is_local = authority.is_some_and(|it| {
        it.host() == "localhost"
            || it.host().trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
    });
    is_local
        && !headers.contains_key(header::ORIGIN)
        && headers.get("sec-fetch-site").is_none_or(|site| site == "none" || site == "same-origin")
}

fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let named =
        headers.get_all(header::CONNECTION).iter().flat_map(|value| value.to_str().unwrap_or_default().split(','));
    named
        .chain(HOP_BY_HOP)
        .map(|name| name.trim().to_owned())
        .collect::<Vec<_>>()
        .iter()
        .for_each(|name| _ = headers.remove(name));
}
