//! Makes connections to the upstream.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::uri::Authority;
use rustls::RootCertStore;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::http1::Http1;
use super::http2::Http2;
use super::trust::UpstreamVerifier;
use super::url::UpstreamUrl;
use crate::transport::Transport;

pub struct Connector {
    url: UpstreamUrl,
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
        Self { url: url.clone(), tls, timeout }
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
            (UpstreamUrl::H2c(authority), _) => self.handshake(connect_tcp(authority, 80).await?, !needs_http1).await,
            (UpstreamUrl::Https(authority), Some(connectors)) => {
                let name = ServerName::try_from(host(authority).to_owned()).map_err(io::Error::other)?;
                let stream =
                    connectors[usize::from(needs_http1)].connect(name, connect_tcp(authority, 443).await?).await?;
                let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
                self.handshake(stream, is_http2).await
            }
            (UpstreamUrl::Https(_), None) => Err(io::Error::other("no certificate is trusted")),
            (UpstreamUrl::Smtp(_), _) => Err(io::Error::other("a mail server speaks no HTTP")),
            (UpstreamUrl::Http(authority), _) => self.handshake(connect_tcp(authority, 80).await?, false).await,
        }
    }

    async fn handshake(&self, stream: impl Transport, is_http2: bool) -> io::Result<Lease> {
        if !is_http2 {
            return Ok(Lease::Http1(Http1::new(stream, self.timeout)));
        }
        Http2::handshake(stream).await.map(Lease::Http2)
    }
}

fn host(authority: &Authority) -> &str {
    authority.host().trim_matches(['[', ']'])
}

pub async fn connect_tcp(authority: &Authority, default_port: u16) -> io::Result<TcpStream> {
    let stream = TcpStream::connect((host(authority), authority.port_u16().unwrap_or(default_port))).await?;
    stream.set_nodelay(true).map(|()| stream)
}
