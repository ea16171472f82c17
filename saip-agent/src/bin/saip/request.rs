//! `saip request`.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Request, Response, Uri, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use saip_net::web;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::keys::{self, Key};
use crate::output::printable;
use crate::runtime::block_on;
use crate::{ca_file, target};

/// How often a verifier takes the same rolling key again.
const RETRIES: usize = 3;

#[derive(clap::Args)]
pub struct Arguments {
    /// The URL. Its path and query are signed exactly as written
    #[arg(value_parser = target::parse_url)]
    url: Uri,
    /// The request's method [default: GET, or POST with --data]
    #[arg(long, short = 'X', value_parser = target::parse_method)]
    method: Option<Method>,
    /// Another header line; may repeat
    #[arg(long, short = 'H', value_name = "NAME: VALUE", value_parser = parse_header)]
    header: Vec<(HeaderName, HeaderValue)>,
    /// The body: text, @FILE, or @- for standard input
    #[arg(long, short)]
    data: Option<String>,
    /// Print the status line and headers before the body
    #[arg(long, short)]
    include: bool,
    /// Also trust the certificates in this PEM file
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Give up when the server is silent for this long
    #[arg(long, default_value = "60s", value_parser = saip_input::duration)]
    timeout: Duration,
    #[command(flatten)]
    keys: keys::Arguments,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let (request, mut key) = (build(arguments)?, arguments.keys.open()?);
    block_on(async {
        let response = send_signed(arguments, &request, &mut key).await?;
        print(arguments, response).await
    })
}

/// With rolling keys, it asks again after a lost answer if that is safe, and after a refusal that names the next key.
async fn send_signed(arguments: &Arguments, request: &Request<Bytes>, key: &mut Key) -> Result<Response<Incoming>> {
    let silent = "the server did not answer in time; an edge drops blocked and throttled agents that keep asking";
    let mut retries = if key.number().is_some() { RETRIES } else { 0 };
    loop {
        let sending = timeout(arguments.timeout, send(arguments, signed(request.clone(), &arguments.url, key)?));
        match sending.await.ok().context(silent).flatten() {
            Ok(response) => {
                let named = response.headers().get("saip-next-seq").and_then(|value| value.to_str().ok()?.parse().ok());
                named.into_iter().try_for_each(|named| key.acknowledge(named))?;
                let is_spent = response.headers().get("saip-result").is_some_and(|result| result == "sequence_invalid");
                if !(is_spent && named.is_some() && retries > 0) {
                    return Ok(response);
                }
            }
            Err(_) if request.method().is_idempotent() && retries > 0 => {}
            Err(error) => return Err(error),
        }
        retries -= 1;
    }
}

fn signed(mut request: Request<Bytes>, url: &Uri, key: &Key) -> Result<Request<Full<Bytes>>> {
    let mut parts = url.clone().into_parts();
    parts.authority = Some(request.headers()[header::HOST].as_bytes().try_into().context("the Host header")?);
    for (name, value) in key.http_headers(request.method().as_str(), &parts.try_into()?, request.body())? {
        request.headers_mut().insert(name.parse::<HeaderName>()?, value.parse()?);
    }
    let user_agent = key.user_agent().unwrap_or(concat!("saip/", env!("CARGO_PKG_VERSION")));
    request.headers_mut().entry(header::USER_AGENT).or_insert(user_agent.parse()?);
    Ok(request.map(Full::new))
}

fn build(arguments: &Arguments) -> Result<Request<Bytes>> {
    let authority = arguments.url.authority().context("the URL must start with http:// or https://")?;
    ensure!(!authority.as_str().contains('@'), "give credentials as `-H 'Authorization: …'`, not in the URL");
    let data = arguments.data.as_deref();
    let (method, body) = (target::method(arguments.method.as_ref(), data), target::body(data)?);
    let mut request = Request::builder().method(method).uri(target::of(&arguments.url)).body(body.into())?;
    let headers = request.headers_mut();
    for (name, value) in &arguments.header {
        headers.append(name, value.clone());
    }
    headers.entry(header::HOST).or_insert(authority.as_str().parse()?);
    Ok(request)
}

async fn send(arguments: &Arguments, request: Request<Full<Bytes>>) -> Result<Response<Incoming>> {
    let url = &arguments.url;
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    let is_https = url.scheme_str() == Some("https");
    let port = url.port_u16().unwrap_or(if is_https { 443 } else { 80 });
    let stream =
        TcpStream::connect((host, port)).await.with_context(|| format!("cannot connect to {host} port {port}"))?;
    if !is_https {
        return exchange(stream, request).await;
    }

    let config = web::tls(&ca_file::read(arguments.ca_file.as_deref())?);
    let handshake =
        tokio_rustls::TlsConnector::from(Arc::new(config)).connect(ServerName::try_from(host)?.to_owned(), stream);
    exchange(handshake.await.with_context(|| format!("TLS with {host} failed"))?, request).await
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: Request<Full<Bytes>>,
) -> Result<Response<Incoming>> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let closed = "the server closed the connection without an answer; an edge drops blocked and throttled agents that keep asking";
    sender.send_request(request).await.context(closed)
}

async fn print(arguments: &Arguments, response: Response<Incoming>) -> Result<()> {
    let (head, mut body) = response.into_parts();
    let mut stdout = io::stdout().lock();
    if arguments.include {
        writeln!(stdout, "{:?} {}", head.version, head.status)?;
        for (name, value) in &head.headers {
            writeln!(stdout, "{name}: {}", printable(value.as_bytes()))?;
        }
        writeln!(stdout)?;
    }
    for violation in head.headers.get_all("saip-violation") {
        eprintln!("saip: the server found a violation: {}", printable(violation.as_bytes()));
    }
    let is_terminal = stdout.is_terminal();
    while let Some(frame) = timeout(arguments.timeout, body.frame()).await.ok().context("the answer stalled")? {
        match frame.context("the answer broke off")?.data_ref() {
            Some(data) if is_terminal => stdout.write_all(printable(data).as_bytes())?,
            Some(data) => stdout.write_all(data)?,
            None => {}
        }
        stdout.flush()?;
    }
    if head.status.is_client_error() || head.status.is_server_error() {
        let result = head.headers.get("saip-result").map(|result| format!(" ({})", printable(result.as_bytes())));
        bail!("the server answered {}{}", head.status, result.unwrap_or_default());
    }
    Ok(())
}

fn parse_header(line: &str) -> Result<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once(':').context("write it as `Name: value`")?;
    Ok((name.trim().parse()?, value.trim().parse()?))
}
