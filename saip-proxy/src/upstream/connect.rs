//! Makes connections to the upstream.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::uri::Authority;
use hyper::client::conn::http2;
use hyper_util::rt::TokioIo;
use rustls::RootCertStore;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};
use tokio::task::spawn_local;
use tokio_rustls::TlsConnector;

use super::http1::Http1;
use super::upload::RequestBody;
use super::url::UpstreamUrl;
use crate::executor::LocalExecutor;
use crate::settings::BUFFER_BYTES;
use crate::transport::Transport;

pub struct Connector {
    url: UpstreamUrl,
    /// Offering HTTP/2 and HTTP/1.1, and offering only HTTP/1.1.
    tls: Option<[TlsConnector; 2]>,
    /// How long an answer is waited for.
    timeout: Duration,
}

pub enum Connected {
    Http1(Box<Http1>),
    Http2(http2::SendRequest<RequestBody>),
}

impl Connector {
    pub fn new(url: &UpstreamUrl, roots: Option<&Arc<RootCertStore>>, timeout: Duration) -> Self {
        let tls = roots.filter(|_| matches!(url, UpstreamUrl::Https(_))).map(|roots| {
            [&["h2", "http/1.1"][..], &["http/1.1"]].map(|protocols| {
                let mut config =
                    rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
                        .with_safe_default_protocol_versions()
                        .expect("aws-lc has TLS 1.2 and 1.3")
                        .with_root_certificates(roots.clone())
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
        match &self.url {
            UpstreamUrl::Http(authority)
            | UpstreamUrl::Https(authority)
            | UpstreamUrl::H2c(authority)
            | UpstreamUrl::Smtp(authority) => authority.as_str(),
            UpstreamUrl::Unix(_) => "localhost",
        }
    }

    /// Only HTTP/1.1 can switch protocols or authenticate a connection, so a request for either `needs_http1`.
    pub async fn connect(&self, needs_http1: bool) -> io::Result<Connected> {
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

    async fn handshake(&self, stream: impl Transport + Send, is_http2: bool) -> io::Result<Connected> {
        if !is_http2 {
            return Ok(Connected::Http1(Http1::new(stream, self.timeout)));
        }
        let mut builder = http2::Builder::new(LocalExecutor);
        // The connection's window holds every stream's, so one slow client cannot stall the others.
        builder.initial_stream_window_size(256 << 10).initial_connection_window_size(32 << 20);
        builder.max_header_list_size(BUFFER_BYTES as u32).max_send_buf_size(BUFFER_BYTES);
        let (sender, connection) = builder.handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        spawn_local(connection);
        Ok(Connected::Http2(sender))
    }
}

fn host(authority: &Authority) -> &str {
    authority.host().trim_matches(['[', ']'])
}

pub async fn connect_tcp(authority: &Authority, default_port: u16) -> io::Result<TcpStream> {
    let stream = TcpStream::connect((host(authority), authority.port_u16().unwrap_or(default_port))).await?;
    stream.set_nodelay(true).map(|()| stream)
}
