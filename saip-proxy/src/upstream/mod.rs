//! Passes requests to the upstream and its answers back, streaming both ways.

mod connect;
mod download;
mod headers;
mod http1;
mod pool;
mod stall;
mod upload;

use std::any::Any;
use std::cell::RefCell;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
pub use connect::tcp;
pub use download::Download;
use download::Source;
pub use headers::{clean_request, is_plainly_framed};
use http::request::Parts;
use http::uri::{PathAndQuery, Scheme};
use http::{HeaderName, HeaderValue, Request, Response, StatusCode, Uri, Version, header};
use http_body_util::Either;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::{Body, Incoming};
pub use pool::Pool;
use pool::{Http2, Lease};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};
use upload::{RequestBody, Upload};

/// The most that a connection buffers in each direction.
pub const BUFFER_BYTES: usize = 128 << 10;

/// A request's body: as it arrives, or from where it has been held.
pub type Payload = Either<Incoming, UnsyncBoxBody<Bytes, Box<dyn std::error::Error + Send + Sync>>>;

/// A request to pass on, whose headers are final.
pub struct Outgoing<'a> {
    pub head: &'a mut Parts,
    pub target: &'a PathAndQuery,
    /// The protocol that the client asks to switch to.
    pub upgrade: Option<HeaderValue>,
    pub body: Payload,
    /// Picks the trailers that a client may not send.
    pub is_reserved: fn(&HeaderName) -> bool,
    /// Held for as long as the body is being sent.
    pub exchange: Rc<dyn Any>,
}

pub enum Reply {
    Response(Response<Download>),
    Switched(Response<()>, Tunnel),
}

/// The upstream's half of a connection that has switched protocols.
pub struct Tunnel(Box<http1::Http1>);

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error("cannot connect")]
    Connect(#[source] io::Error),
    #[error("timeouts.{0} has passed")]
    Timeout(&'static str),
    #[error("the exchange failed")]
    Exchange(#[source] hyper::Error),
    #[error("the exchange failed")]
    Io(#[source] io::Error),
    #[error("{0}")]
    Protocol(&'static str),
    #[error("the request's body stalled")]
    BodyStalled,
    #[error("the request's body is broken")]
    BodyBroken,
    #[error("the Host header is invalid")]
    BadHost,
}

/// Runs hyper's HTTP/2 tasks on the worker's own thread.
#[derive(Clone, Copy)]
pub struct LocalExecutor;

/// What every attempt to send one request shares.
struct Sending<'a> {
    head: &'a Parts,
    target: &'a PathAndQuery,
    is_upgrade: bool,
    upload: Option<Rc<RefCell<Upload>>>,
    continue_signal: Option<Arc<Notify>>,
}

struct Failure {
    error: UpstreamError,
    was_sent: bool,
}

impl Pool {
    pub async fn send(self: &Rc<Self>, outgoing: Outgoing<'_>) -> Result<Reply, UpstreamError> {
        let sending = self.prepare(outgoing)?;
        let mut reused = self.reuse(sending.is_upgrade);
        loop {
            let is_reused = reused.is_some();
            // Connecting and HTTP/2 are boxed, so that the common request does not carry their large state.
            let lease = match reused.take() {
                Some(lease) => lease,
                None => Box::pin(self.connect(sending.is_upgrade)).await?,
            };
            let failure = match lease {
                Lease::Http1(mut link) => match link.exchange(&sending).await {
                    Ok(response) if response.status() != StatusCode::SWITCHING_PROTOCOLS => {
                        return Ok(self.reply(response, Source::Http1(link)));
                    }
                    Ok(response) if sending.is_upgrade => return Ok(Reply::Switched(response, Tunnel(link))),
                    Ok(_) => return Err(UpstreamError::Protocol("it switched protocols unasked")),
                    Err(error) => Failure { error, was_sent: link.has_sent_anything() },
                },
                Lease::Http2(link) => {
                    match Box::pin(self.attempt_http2(&sending, &link)).await.map(Response::into_parts) {
                        Ok((head, body)) => {
                            return Ok(self.reply(Response::from_parts(head, ()), Source::Http2 { body, _link: link }));
                        }
                        Err(failure) => {
                            if sending.may_repeat_after(&failure) {
                                self.retire(&link);
                            }
                            failure
                        }
                    }
                }
            };
            // The upstream may close a pooled connection just as a request sets out on it.
            if !(is_reused && sending.may_repeat_after(&failure)) {
                return Err(sending
                    .upload
                    .as_ref()
                    .and_then(|upload| upload.borrow_mut().fault.take())
                    .unwrap_or(failure.error));
            }
        }
    }

    fn prepare<'a>(
        &self,
        Outgoing { head, target, upgrade, body, is_reserved, exchange }: Outgoing<'a>,
    ) -> Result<Sending<'a>, UpstreamError> {
        let is_upgrade = upgrade.is_some();
        let headers = &mut head.headers;
        if !headers.contains_key(header::HOST) {
            headers.insert(header::HOST, self.connector.default_host().parse().map_err(|_| UpstreamError::BadHost)?);
        }
        if let Some(protocol) = upgrade {
            headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
            headers.insert(header::UPGRADE, protocol);
        }
        let mut upload = (!body.is_end_stream()).then(|| Upload::new(body, self.timeouts.body, is_reserved, exchange));
        let expecting = upload.as_mut().filter(|_| headers::has_token(headers, &header::EXPECT, "100-continue"));
        let continue_signal = expecting.map(Upload::wait_for_continue);
        Ok(Sending {
            head,
            target,
            is_upgrade,
            upload: upload.map(|upload| Rc::new(RefCell::new(upload))),
            continue_signal,
        })
    }

    async fn attempt_http2(&self, sending: &Sending<'_>, link: &Http2) -> Result<Response<Incoming>, Failure> {
        let request = sending
            .for_http2(self.connector.is_tls())
            .ok_or(Failure { error: UpstreamError::BadHost, was_sent: false })?;
        let answered = self.in_time(sending, link.sender.clone().try_send_request(request)).await;
        let answered = answered.ok_or(Failure { error: UpstreamError::Timeout("response"), was_sent: true })?;
        answered.map_err(|failed| Failure {
            was_sent: failed.message().is_none(),
            error: UpstreamError::Exchange(failed.into_error()),
        })
    }

    /// The time for an answer counts from when the upstream last took some of the body.
    async fn in_time<T>(&self, sending: &Sending<'_>, answer: impl Future<Output = T>) -> Option<T> {
        let mut answer = pin!(answer);
        let mut since = Instant::now();
        loop {
            if let Ok(answered) = timeout_at(since + self.timeouts.response, &mut answer).await {
                return Some(answered);
            }
            let upload = sending.upload.as_ref()?.borrow();
            let progress = if upload.waits_for_client() { Instant::now() } else { upload.last_progress };
            since = Some(progress).filter(|progress| *progress > since)?;
        }
    }

    fn reply(self: &Rc<Self>, mut response: Response<()>, source: Source) -> Reply {
        *response.version_mut() = Version::HTTP_11;
        headers::remove(response.headers_mut(), |_| false);
        let download = Download::new(source, self.clone(), response.status().is_success());
        Reply::Response(response.map(|()| download))
    }
}

impl Sending<'_> {
    fn for_http2(&self, is_tls: bool) -> Option<Request<RequestBody>> {
        let uri = Uri::builder().scheme(if is_tls { Scheme::HTTPS } else { Scheme::HTTP });
        let uri = uri.authority(self.head.headers.get(header::HOST)?.as_bytes()).path_and_query(self.target.clone());
        let uri = uri.build().ok()?;
        let mut request = Request::new(self.upload.as_ref().map(RequestBody::attempt).unwrap_or_default());
        (*request.method_mut(), *request.uri_mut()) = (self.head.method.clone(), uri);
        *request.headers_mut() = self.head.headers.clone();
        request.headers_mut().remove(header::HOST);
        // hyper does not report an HTTP/2 upstream's `100 Continue`, so nothing waits for one.
        if let Some(signal) = &self.continue_signal {
            request.headers_mut().remove(header::EXPECT);
            signal.notify_one();
        }
        Some(request)
    }

    fn may_repeat_after(&self, failure: &Failure) -> bool {
        let can_restart = || self.upload.as_ref().is_none_or(|upload| upload.borrow().can_restart());
        matches!(failure.error, UpstreamError::Exchange(_) | UpstreamError::Io(_))
            && (!failure.was_sent || (self.head.method.is_idempotent() && can_restart()))
    }
}

impl Tunnel {
    /// Copies both ways until both have closed. `early` is what the client sent before the switch.
    pub async fn join(self, mut client: impl AsyncRead + AsyncWrite + Unpin, early: Bytes) -> io::Result<()> {
        let (mut upstream, first) = self.0.into_tunnel();
        client.write_all(&first).await?;
        client.flush().await?;
        upstream.write_all(&early).await?;
        upstream.flush().await?;
        tokio::io::copy_bidirectional(&mut client, &mut upstream).await.map(drop)
    }
}

impl UpstreamError {
    pub fn with_causes(&self) -> String {
        anyhow::Chain::new(self).map(ToString::to_string).collect::<Vec<_>>().join(": ")
    }
}

impl<F: Future + 'static> hyper::rt::Executor<F> for LocalExecutor {
    fn execute(&self, future: F) {
        tokio::task::spawn_local(future);
    }
}
