//! Passes requests to the upstream and its answers back, streaming both ways.

mod connect;
mod download;
mod headers;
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
pub use download::Download;
pub use headers::{clean_request, is_plainly_framed};
use http::request::Parts;
use http::uri::{PathAndQuery, Scheme};
use http::{HeaderName, HeaderValue, Request, Response, StatusCode, Uri, Version, header};
use hyper::body::{Body, Incoming};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use pool::Lease;
pub use pool::Pool;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};
use upload::{RequestBody, Upload};

/// The most that a connection buffers in each direction.
pub const BUFFER_BYTES: usize = 128 << 10;

/// A request to pass on, whose headers are final.
pub struct Outgoing {
    pub head: Parts,
    pub target: PathAndQuery,
    /// The protocol that the client asks to switch to.
    pub upgrade: Option<HeaderValue>,
    pub body: Incoming,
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
pub struct Tunnel(OnUpgrade, Lease);

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error("cannot connect")]
    Connect(#[source] io::Error),
    #[error("timeouts.{0} has passed")]
    Timeout(&'static str),
    #[error("the exchange failed")]
    Exchange(#[source] hyper::Error),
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
struct Sending {
    head: Parts,
    target: PathAndQuery,
    upload: Option<Rc<RefCell<Upload>>>,
    continue_signal: Option<Arc<Notify>>,
}

struct Failure {
    error: UpstreamError,
    was_sent: bool,
}

impl Pool {
    pub async fn send(self: &Rc<Self>, outgoing: Outgoing) -> Result<Reply, UpstreamError> {
        let is_upgrade = outgoing.upgrade.is_some();
        let sending = self.prepare(outgoing)?;
        if let Some(mut lease) = self.reuse(is_upgrade) {
            match self.attempt(&sending, &mut lease).await {
                Ok(response) => return self.reply(response, lease, &sending, is_upgrade),
                // The upstream may close a pooled connection just as a request sets out on it.
                Err(failure) if sending.may_repeat_after(&failure) => self.retire(lease),
                Err(failure) => return Err(failure.error),
            }
        }
        // Connecting is rare and its state is large.
        let mut lease = Box::pin(self.connect(is_upgrade)).await?;
        let response = self.attempt(&sending, &mut lease).await.map_err(|failure| failure.error)?;
        self.reply(response, lease, &sending, is_upgrade)
    }

    fn prepare(
        &self,
        Outgoing { mut head, target, upgrade, body, is_reserved, exchange }: Outgoing,
    ) -> Result<Sending, UpstreamError> {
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
        Ok(Sending { head, target, upload: upload.map(|upload| Rc::new(RefCell::new(upload))), continue_signal })
    }

    async fn attempt(&self, sending: &Sending, lease: &mut Lease) -> Result<Response<Incoming>, Failure> {
        let answered = match lease {
            Lease::Http1(link) => self.in_time(sending, link.sender.try_send_request(sending.for_http1())).await,
            Lease::Http2(link) => {
                let request = sending
                    .for_http2(self.connector.is_tls())
                    .ok_or(Failure { error: UpstreamError::BadHost, was_sent: false })?;
                self.in_time(sending, link.sender.clone().try_send_request(request)).await
            }
        };
        answered.ok_or(Failure { error: UpstreamError::Timeout("response"), was_sent: true })?.map_err(|failed| {
            let was_sent = failed.message().is_none();
            let fault = sending.upload.as_ref().and_then(|upload| upload.borrow_mut().fault.take());
            Failure { error: fault.unwrap_or_else(|| UpstreamError::Exchange(failed.into_error())), was_sent }
        })
    }

    /// The time for an answer counts from when the upstream last took some of the body.
    async fn in_time<T>(&self, sending: &Sending, answer: impl Future<Output = T>) -> Option<T> {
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

    fn reply(
        self: &Rc<Self>,
        mut response: Response<Incoming>,
        lease: Lease,
        sending: &Sending,
        is_upgrade: bool,
    ) -> Result<Reply, UpstreamError> {
        *response.version_mut() = Version::HTTP_11;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            if !is_upgrade {
                return Err(UpstreamError::Protocol("it switched protocols unasked"));
            }
            let tunnel = Tunnel(hyper::upgrade::on(&mut response), lease);
            return Ok(Reply::Switched(response.map(drop), tunnel));
        }
        if !is_plainly_framed(response.headers()) {
            return Err(UpstreamError::Protocol("it used a transfer coding other than chunked"));
        }
        headers::remove(response.headers_mut(), |_| false);
        // An upstream that refuses a request before its body has ended does not want the rest.
        let is_reusable =
            response.status().is_success() || sending.upload.as_ref().is_none_or(|upload| upload.borrow().has_ended());
        Ok(Reply::Response(response.map(|incoming| Download::new(incoming, self.clone(), lease, is_reusable))))
    }
}

impl Sending {
    fn request(&self, uri: Uri) -> Request<RequestBody> {
        let mut request = Request::new(self.upload.as_ref().map(RequestBody::attempt).unwrap_or_default());
        (*request.method_mut(), *request.uri_mut()) = (self.head.method.clone(), uri);
        *request.headers_mut() = self.head.headers.clone();
        request
    }

    fn for_http1(&self) -> Request<RequestBody> {
        let mut request = self.request(self.target.clone().into());
        // Without this, hyper would leave out a GET's body of unknown length.
        if request.body().size_hint().exact().is_none() {
            request.headers_mut().remove(header::CONTENT_LENGTH);
            request.headers_mut().insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        if let Some(signal) = self.continue_signal.clone() {
            hyper::ext::on_informational(&mut request, move |response| {
                if response.status() == StatusCode::CONTINUE {
                    signal.notify_one();
                }
            });
        }
        request
    }

    fn for_http2(&self, is_tls: bool) -> Option<Request<RequestBody>> {
        let uri = Uri::builder().scheme(if is_tls { Scheme::HTTPS } else { Scheme::HTTP });
        let uri = uri.authority(self.head.headers.get(header::HOST)?.as_bytes()).path_and_query(self.target.clone());
        let mut request = self.request(uri.build().ok()?);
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
        matches!(&failure.error, UpstreamError::Exchange(error) if !error.is_parse())
            && (!failure.was_sent || (self.head.method.is_idempotent() && can_restart()))
    }
}

impl Tunnel {
    /// Copies both ways until both have closed. `early` is what the client sent before the switch.
    pub async fn join(self, mut client: impl AsyncRead + AsyncWrite + Unpin, early: Bytes) -> io::Result<()> {
        let Self(upgrade, _lease) = self;
        let mut upstream = TokioIo::new(upgrade.await.map_err(io::Error::other)?);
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
