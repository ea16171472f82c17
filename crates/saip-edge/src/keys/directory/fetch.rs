//! Fetches a URL that a stranger has named.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::select_ok;
use http::{HeaderMap, Request, StatusCode, header};
use http_body_util::{BodyExt, Empty, LengthLimitError, Limited};
use hyper_util::rt::TokioIo;
use ipnet::IpNet;
use rustls::pki_types::{CertificateDer, ServerName};
use saip_proto::Outcome;
use saip_proto::web_bot_auth::DirectoryUrl;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::public::is_public;
use crate::keys::Dns;

const MAX_BODY_LEN: usize = 64 << 10;
const MAX_ADDRESSES: usize = 4;
/// How long each address has before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, Default)]
pub struct DirectoryConfig {
    /// Beside the system's.
    pub roots: Vec<CertificateDer<'static>>,
    /// Those that may be fetched from although they are not public.
    pub allow_networks: Vec<IpNet>,
}

pub struct Fetcher {
    config: DirectoryConfig,
    dns: Dns,
    tls: OnceLock<TlsConnector>,
}

/// The cause is fit for the agent, so it names no address.
pub type Failure = (Outcome, String);

impl Fetcher {
    pub fn new(config: DirectoryConfig, dns: Dns) -> Self {
        Self { config, dns, tls: OnceLock::new() }
    }

    /// The headers and body of a 200. The caller bounds the time.
    pub async fn get(&self, url: &DirectoryUrl, is_proven: bool) -> Result<(HeaderMap, Bytes), Failure> {
        let host = url.host.trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned())
            .map_err(|_| (Outcome::PermError, "its host is no DNS name".into()))?;
        let stream = self.connect(host, url.port, is_proven).await?;
        let stream = self
            .tls
            .get_or_init(|| self.connector())
            .connect(name, stream)
            .await
            .map_err(|error| temporary(format!("TLS has failed: {error}")))?;
        let request = Request::get(&url.target)
            .header(header::HOST, url.authority())
            .header(header::ACCEPT, "application/http-message-signatures-directory+json, application/json")
            .header(header::USER_AGENT, concat!("saip-edge/", env!("CARGO_PKG_VERSION")))
            .body(Empty::<Bytes>::new())
            .map_err(|_| (Outcome::PermError, "its path cannot be sent".into()))?;
        let broken = || temporary("it gave no whole HTTP answer");
        let handshake =
            hyper::client::conn::http1::Builder::new().max_buf_size(MAX_BODY_LEN).handshake(TokioIo::new(stream));
        let (mut sender, connection) = handshake.await.map_err(|_| broken())?;
        let exchange = async {
            let (head, body) = sender.send_request(request).await.map_err(|_| broken())?.into_parts();
            check_status(head.status)?;
            match Limited::new(body, MAX_BODY_LEN).collect().await {
                Ok(body) => Ok((head.headers, body.to_bytes())),
                Err(error) if error.is::<LengthLimitError>() => {
                    Err((Outcome::PermError, "it is larger than 64 KiB".into()))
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

    /// Connects to the very addresses that it has checked, so no second answer from DNS can change them.
    async fn connect(&self, host: &str, port: u16, is_proven: bool) -> Result<TcpStream, Failure> {
        let addresses = match host.parse() {
            Ok(address) => vec![address],
            Err(_) if host == "localhost" => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
            Err(_) => self
                .dns
                .addresses(host, is_proven)
                .await
                .map_err(|error| temporary(format!("its host cannot be looked up: {error}")))?,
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
                "its address is not public, and directories.allow_networks does not list it".into(),
            ));
        }
        let attempts = (0..).zip(v4.into_iter().chain(v6)).map(|(turn, address)| {
            Box::pin(async move {
                tokio::time::sleep(HEAD_START * turn).await;
                TcpStream::connect((address, port)).await
            })
        });
        select_ok(attempts).await.map(|(stream, _)| stream).map_err(|_| temporary("it cannot be reached"))
    }

    fn connector(&self) -> TlsConnector {
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates(
            rustls_native_certs::load_native_certs().certs.into_iter().chain(self.config.roots.clone()),
        );
        let builder = rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let builder = builder.with_safe_default_protocol_versions().expect("aws-lc has TLS 1.2 and 1.3");
        Arc::new(builder.with_root_certificates(roots).with_no_client_auth()).into()
    }
}

fn check_status(status: StatusCode) -> Result<(), Failure> {
    let (outcome, remark) = match status.as_u16() {
        200 => return Ok(()),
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
