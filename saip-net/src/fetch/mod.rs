//! Fetches a URL that a stranger has named.

mod freshness;
mod public;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::select_ok;
use http::{HeaderMap, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper_util::rt::TokioIo;
use ipnet::IpNet;
use rustls::pki_types::{CertificateDer, ServerName};
use saip_proto::Outcome;
use saip_proto::web_bot_auth::DirectoryUrl;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::dns::DnsError;
use crate::web;
pub use freshness::{Conditions, conditions, lifetime, stated_lifetime};
use public::is_public;

/// How long an edge waits for a key directory, its time in a queue included.
pub const DIRECTORY_PATIENCE: Duration = Duration::from_secs(3);
const MAX_BODY_LEN: usize = 64 << 10;
const MAX_REDIRECTS: usize = 5;
const MAX_ADDRESSES: usize = 4;
/// How long each address has before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, Default)]
pub struct FetchConfig {
    /// Beside the system's.
    pub roots: Vec<CertificateDer<'static>>,
    /// Those that may be fetched from although they are not public.
    pub allow_networks: Vec<IpNet>,
    /// What the operator knows that list as.
    pub setting: &'static str,
}

pub const USER_AGENT: &str = concat!("saip-edge/", env!("CARGO_PKG_VERSION"));

pub struct Fetcher {
    config: FetchConfig,
    tls: OnceLock<TlsConnector>,
}

/// The cause is fit for the agent, so it names no address.
pub type Failure = (Outcome, String);

/// A document that could not be fetched.
pub struct Unavailable {
    pub failure: Failure,
    /// For how many seconds its server has asked to be left alone.
    pub retry_after: u64,
}

impl From<Failure> for Unavailable {
    fn from(failure: Failure) -> Self {
        Self { failure, retry_after: 0 }
    }
}

pub trait Lookup: Future<Output = Result<Vec<IpAddr>, DnsError>> {}

impl<T: Future<Output = Result<Vec<IpAddr>, DnsError>>> Lookup for T {}

impl Fetcher {
    pub fn new(config: FetchConfig) -> Self {
        Self { config, tls: OnceLock::new() }
    }

    /// The headers and body of a success. The caller bounds the time. `lookup` gives the addresses of the URL's host.
    pub async fn send(
        &self,
        request: Request<Full<Bytes>>,
        lookup: impl Lookup,
    ) -> Result<(HeaderMap, Bytes), Failure> {
        let (head, body) = self.exchange(request, lookup, MAX_BODY_LEN).await?.into_parts();
        check_status(head.status).map(|()| (head.headers, body))
    }

    /// The headers and body of a key directory, which only a 200 is. If the `conditions` say that it has not changed,
    /// there is no body. The caller bounds the time.
    pub async fn directory<L: Lookup>(
        &self,
        url: &DirectoryUrl,
        media_type: &str,
        conditions: &Conditions,
        lookup: impl FnOnce(String) -> L,
    ) -> Result<(HeaderMap, Option<Bytes>), Unavailable> {
        let mut request = Request::get(url.to_string())
            .header(header::ACCEPT, format!("{media_type}, application/json"))
            .header(header::USER_AGENT, USER_AGENT)
            .body(Full::default())
            .map_err(|_| (Outcome::PermError, "its URL cannot be sent".into()))?;
        request.headers_mut().extend(conditions.iter().cloned());
        let addresses = lookup(host(request.uri()).into());
        let (head, body) = self.exchange(request, addresses, MAX_BODY_LEN).await?.into_parts();
        let failure = match head.status {
            StatusCode::OK => return Ok((head.headers, Some(body))),
            StatusCode::NOT_MODIFIED if !conditions.is_empty() => return Ok((head.headers, None)),
            status => check_status(status).err().unwrap_or_else(|| {
                (Outcome::PermError, format!("it answered {}, and only a 200 is a directory", status.as_u16()))
            }),
        };
        Err(Unavailable { failure, retry_after: freshness::retry_after(&head.headers) })
    }

    /// The body at an `https` URL. It follows redirects, and holds each to the same guards as the first URL.
    pub async fn get<L: Lookup>(
        &self,
        url: &str,
        max_len: usize,
        lookup: impl Fn(String) -> L,
    ) -> Result<Bytes, Failure> {
        let unusable = || (Outcome::PermError, "it leads to a URL that is not a plain https:// one".to_owned());
        let mut url = url::Url::parse(url).map_err(|_| unusable())?;
        for _ in 0..=MAX_REDIRECTS {
            if url.scheme() != "https" || !url.username().is_empty() || url.password().is_some() {
                return Err(unusable());
            }
            let request = Request::get(url.as_str()).header(header::USER_AGENT, USER_AGENT).body(Full::default());
            let request = request.map_err(|_| unusable())?;
            let addresses = lookup(host(request.uri()).into());
            let (head, body) = self.exchange(request, addresses, max_len).await?.into_parts();
            match head.headers.get(header::LOCATION).filter(|_| head.status.is_redirection()) {
                Some(location) => {
                    url = url.join(&String::from_utf8_lossy(location.as_bytes())).map_err(|_| unusable())?
                }
                None => return check_status(head.status).map(|()| body),
            }
        }
        Err((Outcome::PermError, format!("it redirects more than {MAX_REDIRECTS} times")))
    }

    /// Only a success has its body read.
    async fn exchange(
        &self,
        mut request: Request<Full<Bytes>>,
        lookup: impl Lookup,
        max_len: usize,
    ) -> Result<Response<Bytes>, Failure> {
        let url = std::mem::take(request.uri_mut());
        let name = ServerName::try_from(host(&url).to_owned())
            .map_err(|_| (Outcome::PermError, "its host is no DNS name".into()))?;
        let stream = connect(self.allowed(&url, lookup).await?, url.port_u16().unwrap_or(443)).await?;
        let stream = self
            .tls
            .get_or_init(|| self.connector())
            .connect(name, stream)
            .await
            .map_err(|error| temporary(format!("TLS has failed: {error}")))?;
        *request.uri_mut() = url.path_and_query().cloned().map(Uri::from).unwrap_or_default();
        request
            .headers_mut()
            .extend(url.authority().and_then(|host| Some((header::HOST, host.as_str().parse().ok()?))));

        let broken = || temporary("it gave no whole HTTP answer");
        let handshake =
            hyper::client::conn::http1::Builder::new().max_buf_size(MAX_BODY_LEN).handshake(TokioIo::new(stream));
        let (mut sender, connection) = handshake.await.map_err(|_| broken())?;
        let exchange = async {
            let (head, body) = sender.send_request(request).await.map_err(|_| broken())?.into_parts();
            if check_status(head.status).is_err() {
                return Ok(Response::from_parts(head, Bytes::new()));
            }
            match Limited::new(body, max_len).collect().await {
                Ok(body) => Ok(Response::from_parts(head, body.to_bytes())),
                Err(error) if error.is::<LengthLimitError>() => {
                    Err((Outcome::PermError, format!("it is larger than {} KiB", max_len >> 10)))
                }
                Err(_) => Err(broken()),
            }
        };
        // The connection has no task of its own, so it ends with the fetch.
        let drive = async { (connection.await, std::future::pending::<()>().await) };
        tokio::select! {
            answer = exchange => answer,
            _ = drive => Err(broken()),
        }
    }

    /// The addresses of the URL that may be connected to. There is at least one.
    pub async fn allowed(&self, url: &Uri, lookup: impl Lookup) -> Result<Vec<IpAddr>, Failure> {
        let host = host(url);
        let addresses = match host.parse() {
            Ok(address) => vec![address],
            Err(_) if host == "localhost" => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
            Err(_) => lookup.await.map_err(|error| temporary(format!("its host cannot be looked up: {error}")))?,
        };
        if addresses.is_empty() {
            return Err((Outcome::KeyUnknown, "its host has no address".into()));
        }
        let is_allowed = |address: &IpAddr| {
            is_public(*address) || self.config.allow_networks.iter().any(|network| network.contains(address))
        };
        let (mut v4, mut v6): (Vec<_>, Vec<_>) =
            addresses.iter().map(IpAddr::to_canonical).filter(is_allowed).partition(IpAddr::is_ipv4);
        [&mut v4, &mut v6].into_iter().for_each(|family| family.truncate(MAX_ADDRESSES / 2));
        if v4.is_empty() && v6.is_empty() {
            return Err((
                Outcome::PermError,
                format!("its address is not public, and {} does not list it", self.config.setting),
            ));
        }
        Ok([v4, v6].concat())
    }

    fn connector(&self) -> TlsConnector {
        Arc::new(web::tls(&self.config.roots)).into()
    }
}

pub fn host(url: &Uri) -> &str {
    url.host().unwrap_or_default().trim_matches(['[', ']'])
}

/// Connects to the very addresses that have been checked, so no second answer from DNS can change them.
async fn connect(addresses: Vec<IpAddr>, port: u16) -> Result<TcpStream, Failure> {
    let attempts = (0..).zip(addresses).map(|(turn, address)| {
        Box::pin(async move {
            tokio::time::sleep(HEAD_START * turn).await;
            TcpStream::connect((address, port)).await
        })
    });
    select_ok(attempts).await.map(|(stream, _)| stream).map_err(|_| temporary("it cannot be reached"))
}

fn check_status(status: StatusCode) -> Result<(), Failure> {
    let (outcome, remark) = match status.as_u16() {
        200..=204 => return Ok(()),
        300..400 => (Outcome::PermError, ", and no redirect is followed"),
        404 | 410 => (Outcome::KeyUnknown, ""),
        408 | 429 | 500.. => (Outcome::TempError, ""),
        _ => (Outcome::PermError, ""),
    };
    Err((outcome, format!("it answered {}{remark}", status.as_u16())))
}

pub fn temporary(cause: impl Into<String>) -> Failure {
    (Outcome::TempError, cause.into())
}
