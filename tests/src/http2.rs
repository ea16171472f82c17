//! An HTTP/2 client with one connection.

use std::convert::Infallible;
use std::net::TcpStream;

use bytes::Bytes;
use http::Request;
use http_body_util::BodyExt;
use http_body_util::combinators::BoxBody;
use hyper::client::conn::http2::{SendRequest, handshake};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::runtime::{Builder, Runtime};

use crate::agent::Signing;
use crate::client::Reply;
use crate::process::PATIENCE;
use crate::tls;

pub type Body = BoxBody<Bytes, Infallible>;

/// Its connection moves only while a request is being made.
pub struct Http2 {
    sender: SendRequest<Body>,
    runtime: Runtime,
}

impl Http2 {
    pub fn over(socket: TcpStream, is_tls: bool) -> Self {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        socket.set_nonblocking(true).unwrap();
        let sender = runtime.block_on(async {
            let stream = tokio::net::TcpStream::from_std(socket).unwrap();
            if !is_tls {
                return start(stream).await;
            }
            start(tokio_rustls::TlsConnector::from(tls::client("h2")).connect(tls::name(), stream).await.unwrap()).await
        });
        Self { sender, runtime }
    }

    pub fn signed(&mut self, signing: &Signing<'_>) -> hyper::Result<Reply> {
        let request = Request::builder().method(signing.method).uri(format!("http://site.example{}", signing.target));
        self.ask(request.header("saip", signing.value()).body(Body::default()).unwrap())
    }

    /// Whether the server had said that it takes no more, so that the request has not left.
    pub fn was_not_sent(error: &hyper::Error) -> bool {
        let cause = std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<h2::Error>());
        error.is_canceled() || error.is_closed() || cause.is_some_and(|it| it.reason() == Some(h2::Reason::NO_ERROR))
    }

    pub fn ask(&mut self, request: Request<Body>) -> hyper::Result<Reply> {
        let exchange = async {
            let (head, body) = self.sender.send_request(request).await?.into_parts();
            let body = body.collect().await?;
            let trailers = body.trailers().cloned().unwrap_or_default();
            Ok(Reply { status: head.status.as_u16(), headers: head.headers, body: body.to_bytes().into(), trailers })
        };
        self.runtime.block_on(async { tokio::time::timeout(PATIENCE, exchange).await.unwrap() })
    }
}

async fn start(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> SendRequest<Body> {
    let (sender, connection) = handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
    tokio::spawn(connection);
    sender
}
