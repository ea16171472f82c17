//! Makes connections to the upstream.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::uri::Authority;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::{AbortHandle, spawn_local};
use tokio_rustls::TlsConnector;

use super::upload::RequestBody;
use super::{BUFFER_BYTES, LocalExecutor};
use crate::config::{Listener, UpstreamUrl};

const MAX_RESPONSE_HEADERS: usize = 256;

pub struct Connector {
    url: UpstreamUrl,
    /// Offering HTTP/2 and HTTP/1.1, and offering only HTTP/1.1.
    tls: Option<[TlsConnector; 2]>,
}

pub enum Link {
    Http1(Http1),
    Http2(http2::SendRequest<RequestBody>),
}

/// Dropping this closes the connection.
pub struct Http1 {
    pub sender: http1::SendRequest<RequestBody>,
    driver: AbortHandle,
}

impl Drop for Http1 {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl Connector {
    pub fn new(listener: &Listener) -> Self {
        let tls = listener.upstream_roots.as_ref().map(|roots| {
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
        Self { url: listener.upstream.clone(), tls }
    }

    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// The host for a request that names none.
    pub fn default_host(&self) -> &str {
        match &self.url {
            UpstreamUrl::Http(authority) | UpstreamUrl::Https(authority) | UpstreamUrl::H2c(authority) => {
                authority.as_str()
            }
            UpstreamUrl::Unix(_) => "localhost",
        }
    }

    /// Only HTTP/1.1 can switch protocols, so an upgrade `needs_http1`.
    pub async fn connect(&self, needs_http1: bool) -> io::Result<Link> {
        match (&self.url, &self.tls) {
            (UpstreamUrl::Unix(path), _) => {
                handshake(ReadsAfterReset::new(UnixStream::connect(path).await?), false).await
            }
            (UpstreamUrl::H2c(authority), _) => handshake(tcp(authority, 80).await?, !needs_http1).await,
            (UpstreamUrl::Https(authority), Some(connectors)) => {
                let name = ServerName::try_from(host(authority).to_owned()).map_err(io::Error::other)?;
                let stream = connectors[usize::from(needs_http1)].connect(name, tcp(authority, 443).await?).await?;
                let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
                handshake(stream, is_http2).await
            }
            (UpstreamUrl::Https(_), None) => Err(io::Error::other("no certificate is trusted")),
            (UpstreamUrl::Http(authority), _) => handshake(tcp(authority, 80).await?, false).await,
        }
    }
}

fn host(authority: &Authority) -> &str {
    authority.host().trim_matches(['[', ']'])
}

async fn tcp(authority: &Authority, default_port: u16) -> io::Result<ReadsAfterReset<TcpStream>> {
    let stream = TcpStream::connect((host(authority), authority.port_u16().unwrap_or(default_port))).await?;
    stream.set_nodelay(true)?;
    Ok(ReadsAfterReset::new(stream))
}

async fn handshake(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, is_http2: bool) -> io::Result<Link> {
    let stream = TokioIo::new(stream);
    if is_http2 {
        let mut builder = http2::Builder::new(LocalExecutor);
        // The connection's window holds every stream's, so one slow client cannot stall the others.
        builder.initial_stream_window_size(256 << 10).initial_connection_window_size(32 << 20);
        builder.max_header_list_size(BUFFER_BYTES as u32).max_send_buf_size(BUFFER_BYTES);
        let (sender, connection) = builder.handshake(stream).await.map_err(io::Error::other)?;
        spawn_local(connection);
        return Ok(Link::Http2(sender));
    }
    let mut builder = http1::Builder::new();
    builder
        .max_buf_size(BUFFER_BYTES)
        .max_headers(MAX_RESPONSE_HEADERS)
        .allow_obsolete_multiline_headers_in_responses(true);
    let (sender, connection) = builder.handshake(stream).await.map_err(io::Error::other)?;
    Ok(Link::Http1(Http1 { sender, driver: spawn_local(connection.with_upgrades()).abort_handle() }))
}

/// An upstream may answer early and close while a body is still being sent. hyper would report the
/// failed write and lose that answer, so here the write waits until all has been read.
struct ReadsAfterReset<T> {
    stream: T,
    is_read_out: bool,
}

impl<T> ReadsAfterReset<T> {
    fn new(stream: T) -> Self {
        Self { stream, is_read_out: false }
    }

    fn wait_if_reset(&self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        let is_reset =
            |error: &io::Error| matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset);
        match written {
            Poll::Ready(Err(error)) if is_reset(&error) && !self.is_read_out => Poll::Pending,
            written => written,
        }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for ReadsAfterReset<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        if read.is_ready() && buffer.filled().len() == before && !std::mem::replace(&mut self.is_read_out, true) {
            context.waker().wake_by_ref();
        }
        read
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for ReadsAfterReset<T> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.wait_if_reset(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.wait_if_reset(written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
