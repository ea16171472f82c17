//! One HTTP/2 connection to the upstream.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use h2::client::{Builder, ResponseFuture, SendRequest};
use h2::{Ping, PingPong, Reason, RecvStream};
use http::Response;
use tokio::sync::Notify;
use tokio::task::{AbortHandle, spawn_local};
use tokio::time::{Instant, sleep_until, timeout};

use super::error::UpstreamError;
use super::request::{Failure, PreparedRequest, Reached};
use super::upload::RequestBody;
use crate::settings::BUFFER_BYTES;
use crate::transport::Transport;
use crate::wire::h2_body::{self, H2Body};

/// Each stream may hold its whole window, and the connection's window holds them all, so that one slow client cannot
/// stall the others.
const MAX_STREAMS: usize = 100;
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 32 << 20;
/// How long a request waits before the connection is pinged, and then for the answer to that. It is less if
/// `timeouts.response` is short.
const PING_PATIENCE: Duration = Duration::from_secs(2);

/// Each request in flight holds one count of its `Rc`.
pub struct Http2 {
    sender: RefCell<SendRequest<Bytes>>,
    /// `None` while a ping is under way.
    pings: Cell<Option<PingPong>>,
    /// gRPC servers hang up on a client that pings again and again with no answer in between.
    has_answered_since_ping: Cell<bool>,
    fell_silent: Notify,
    is_retired: Cell<bool>,
    pub was_used: Cell<bool>,
}

/// Adds a connection to the pool, and says whether that has worked.
pub type Reconnecting = Pin<Box<dyn Future<Output = bool>>>;

/// The circumstances in which a request is sent.
pub struct Attempt<'a> {
    pub is_tls: bool,
    /// Whether it is the first, and on a connection that was open already.
    pub is_pooled: bool,
    /// For the head of the answer.
    pub timeout: Duration,
    pub reconnect: &'a dyn Fn() -> Reconnecting,
}

/// A request's stream, which keeps its place on the connection.
pub struct Stream {
    pub body: H2Body,
    pub upload: UploadTask,
    _link: Rc<Http2>,
}

/// Stops sending a request's body when it is dropped, unless it has been released.
pub struct UploadTask(Option<AbortHandle>);

impl Http2 {
    /// Waits for the upstream's settings, which say how many streams it allows.
    pub async fn handshake(stream: impl Transport) -> io::Result<Rc<Self>> {
        let mut builder = Builder::new();
        builder.enable_push(false).initial_window_size(STREAM_WINDOW).initial_connection_window_size(CONNECTION_WINDOW);
        builder.max_header_list_size(BUFFER_BYTES as u32).max_send_buffer_size(BUFFER_BYTES);
        // h2 raises this when the settings come, to what they allow.
        builder.initial_max_send_streams(0);
        let (sender, mut connection) = builder.handshake(stream).await.map_err(io::Error::other)?;
        poll_fn(|context| match Pin::new(&mut connection).poll(context) {
            Poll::Ready(end) => {
                Poll::Ready(Err(end.map_or_else(io::Error::other, |()| io::ErrorKind::UnexpectedEof.into())))
            }
            Poll::Pending if connection.max_concurrent_send_streams() == 0 => Poll::Pending,
            Poll::Pending => Poll::Ready(Ok(())),
        })
        .await?;
        let pings = connection.ping_pong();
        spawn_local(connection);
        Ok(Rc::new(Self {
            sender: sender.into(),
            pings: pings.into(),
            has_answered_since_ping: Cell::new(true),
            fell_silent: Notify::new(),
            is_retired: Cell::new(false),
            was_used: Cell::new(true),
        }))
    }

    /// Whether it still takes requests, now or when some have ended.
    pub fn is_open(&self) -> bool {
        let is_ready = || self.sender.borrow_mut().poll_ready(&mut Context::from_waker(Waker::noop()));
        !self.is_retired.get() && !matches!(is_ready(), Poll::Ready(Err(_)))
    }

    /// The pool's own count stands for the request that would be added.
    pub fn has_room(self: &Rc<Self>) -> bool {
        Rc::strong_count(self) <= self.sender.borrow().current_max_send_streams().min(MAX_STREAMS) && self.is_open()
    }

    /// Sends a request, and waits for the head of its answer. The upload may go on after that.
    pub async fn exchange(
        self: &Rc<Self>,
        prepared: &PreparedRequest<'_>,
        attempt: Attempt<'_>,
    ) -> Result<Response<Stream>, Failure> {
        let request = prepared
            .for_http2(attempt.is_tls)
            .ok_or(Failure { error: UpstreamError::BadHost, reached: Reached::Nothing })?;
        // A handle of its own, since h2 lets each handle have only one request that waits for a free stream.
        let sent = self.sender.borrow().clone().send_request(request, prepared.upload.is_none());
        let (answer, stream) =
            sent.map_err(|error| Failure { error: UpstreamError::Exchange(error), reached: Reached::Nothing })?;
        let body = prepared.upload.as_ref().map(RequestBody::attempt);
        let upload = UploadTask(body.map(|body| spawn_local(h2_body::send(body, stream)).abort_handle()));

        let (head, body) = self.wait_for_head(answer, prepared, &attempt).await?.into_parts();
        self.has_answered_since_ping.set(true);
        let body = H2Body::new(body, &head.headers);
        Ok(Response::from_parts(head, Stream { body, upload, _link: self.clone() }))
    }

    /// The time for an answer counts from when the upstream last took some of the body.
    async fn wait_for_head(
        self: &Rc<Self>,
        mut answer: ResponseFuture,
        prepared: &PreparedRequest<'_>,
        attempt: &Attempt<'_>,
    ) -> Result<Response<RecvStream>, Failure> {
        let limit = attempt.timeout;
        let (mut since, patience) = (Instant::now(), PING_PATIENCE.min(limit / 3));
        let (mut timer, mut silence) = (pin!(sleep_until(since + patience)), pin!(self.fell_silent.notified()));
        let mut may_move = attempt.is_pooled && prepared.head.method.is_idempotent();
        loop {
            tokio::select! {
                biased;
                next = poll_fn(|context| answer.poll_informational(context)) => match next {
                    Some(Ok(interim)) => {
                        since = Instant::now();
                        prepared.pass_interim(interim);
                    }
                    _ => return answer.await.map_err(|error| self.failure(error)),
                },
                () = &mut silence, if may_move => {
                    may_move = false;
                    if prepared.can_restart() {
                        let error = io::Error::new(io::ErrorKind::TimedOut, "it does not answer a ping");
                        return Err(Failure { error: UpstreamError::Io(error), reached: Reached::Site });
                    }
                }
                () = &mut timer => {
                    since = prepared.upload.as_ref().map_or(since, |upload| upload.borrow().waiting_since().max(since));
                    if since.elapsed() >= limit {
                        self.is_retired.set(true);
                        return Err(Failure { error: UpstreamError::Timeout("response"), reached: Reached::Site });
                    }
                    self.ping(patience, attempt.reconnect);
                    timer.as_mut().reset((Instant::now() + patience).min(since + limit));
                }
            }
        }
    }

    /// Retires the connection if the ping is not answered. Its requests that are safe to repeat move only once a new
    /// connection works, since an upstream that is merely busy would answer that no sooner.
    fn ping(self: &Rc<Self>, patience: Duration, reconnect: &dyn Fn() -> Reconnecting) {
        let Some(mut pings) = self.has_answered_since_ping.take().then(|| self.pings.take()).flatten() else { return };
        let (link, reconnecting) = (Rc::downgrade(self), reconnect());
        spawn_local(async move {
            let is_answered = matches!(timeout(patience, pings.ping(Ping::opaque())).await, Ok(Ok(_)));
            let Some(link) = link.upgrade() else { return };
            if is_answered {
                link.pings.set(Some(pings));
            } else {
                link.is_retired.set(true);
                if reconnecting.await {
                    link.fell_silent.notify_waiters();
                }
            }
        });
    }

    /// RFC 9113, section 8.7. h2 gives a GOAWAY as the error of exactly the streams that it says were not processed.
    fn failure(&self, error: h2::Error) -> Failure {
        let reached = match error.reason().filter(|_| error.is_remote()) {
            Some(Reason::HTTP_1_1_REQUIRED) => Reached::WrongVersion,
            Some(reason) if reason == Reason::REFUSED_STREAM || error.is_go_away() => Reached::Nothing,
            _ => Reached::Site,
        };
        self.is_retired.update(|is_retired| is_retired || reached == Reached::Nothing || error.is_io());
        Failure { error: UpstreamError::Exchange(error), reached }
    }
}

impl UploadTask {
    pub fn release(&mut self) {
        self.0 = None;
    }
}

impl Drop for UploadTask {
    fn drop(&mut self) {
        self.0.iter().for_each(AbortHandle::abort);
    }
}
