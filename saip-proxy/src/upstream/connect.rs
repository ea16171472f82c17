//! Makes connections to the upstream.

use std::fmt;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::uri::Authority;
use rustls::RootCertStore;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio_rustls::TlsConnector;

use super::http1::Http1;
use super::http2::Http2;
use super::trust::UpstreamVerifier;
use super::url::UpstreamUrl;
use crate::transport::Transport;

#[derive(Clone)]
pub struct Connector {
    url: UpstreamUrl,
    has_name: bool,
    /// One of the addresses of the URL's name, to use in place of a lookup.
    address: Option<SocketAddr>,
    /// Offering HTTP/2 and HTTP/1.1, and offering only HTTP/1.1.
    tls: Option<[TlsConnector; 2]>,
    /// How long an answer is waited for.
    timeout: Duration,
}

/// The use of a connection for one request.
pub enum Lease {
    Http1(Box<Http1>),
    Http2(Rc<Http2>),
}

impl Connector {
    pub fn new(url: &UpstreamUrl, roots: Option<&Arc<RootCertStore>>, timeout: Duration) -> Self {
        let tls = roots.filter(|_| matches!(url, UpstreamUrl::Https(_))).map(|roots| {
            [&["h2", "http/1.1"][..], &["http/1.1"]].map(|protocols| {
                let mut config =
                    rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
                        .with_safe_default_protocol_versions()
                        .expect("aws-lc has TLS 1.2 and 1.3")
                        .dangerous()
                        .with_custom_certificate_verifier(Arc::new(UpstreamVerifier::new(roots.clone())))
                        .with_no_client_auth();
                config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
                Arc::new(config).into()
            })
        });
        let has_name = url.authority().is_some_and(|authority| host(authority).parse::<IpAddr>().is_err());
        Self { url: url.clone(), has_name, address: None, tls, timeout }
    }

    pub fn for_address(&self, address: SocketAddr) -> Self {
        Self { address: Some(address), ..self.clone() }
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.address
    }

    /// Whether the URL has a name, and not an address or a path.
    pub fn has_name(&self) -> bool {
        self.has_name
    }

    pub async fn look_up(&self) -> io::Result<Vec<SocketAddr>> {
        let Some(authority) = self.url.authority() else { return Ok(Vec::new()) };
        Ok(lookup_host((host(authority), authority.port_u16().unwrap_or(self.default_port()))).await?.collect())
    }

    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// The host for a request that names none.
    pub fn default_host(&self) -> &str {
        self.url.authority().map_or("localhost", Authority::as_str)
    }

    /// A request `needs_http1` for what HTTP/2 cannot do, such as a switch of protocols.
    pub async fn connect(&self, needs_http1: bool) -> io::Result<Lease> {
        match (&self.url, &self.tls) {
            (UpstreamUrl::Unix(path), _) => self.handshake(UnixStream::connect(path).await?, false).await,
            (UpstreamUrl::H2c(authority), _) => self.handshake(self.open(authority).await?, !needs_http1).await,
            (UpstreamUrl::Https(authority), Some(connectors)) => {
                let name = ServerName::try_from(host(authority).to_owned()).map_err(io::Error::other)?;
                let stream = connectors[usize::from(needs_http1)].connect(name, self.open(authority).await?).await?;
                let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
                self.handshake(stream, is_http2).await
            }
            (UpstreamUrl::Https(_), None) => Err(io::Error::other("no certificate is trusted")),
            (UpstreamUrl::Smtp(_), _) => Err(io::Error::other("a mail server speaks no HTTP")),
            (UpstreamUrl::Http(authority), _) => self.handshake(self.open(authority).await?, false).await,
        }
    }

    async fn open(&self, authority: &Authority) -> io::Result<TcpStream> {
        match self.address {
            Some(address) => without_delay(TcpStream::connect(address).await?),
            None => connect_tcp(authority, self.default_port()).await,
        }
    }

    fn default_port(&self) -> u16 {
        if matches!(self.url, UpstreamUrl::Https(_)) { 443 } else { 80 }
    }

    async fn handshake(&self, stream: impl Transport, is_http2: bool) -> io::Result<Lease> {
        if !is_http2 {
            return Ok(Lease::Http1(Http1::new(stream, self.timeout)));
        }
        Http2::handshake(stream).await.map(Lease::Http2)
    }
}

impl fmt::Display for Connector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.url.fmt(f)?;
        self.address.iter().try_for_each(|address| write!(f, " at {}", address.ip()))
    }
}

fn host(authority: &Authority) -> &str {
    authority.host().trim_matches(['[', ']'])
}

pub async fn connect_tcp(authority: &Authority, default_port: u16) -> io::Result<TcpStream> {
    without_delay(TcpStream::connect((host(authority), authority.port_u16().unwrap_or(default_port))).await?)
}

fn without_delay(stream: TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true).map(|()| stream)
}
