//! Sends a request to an upstream, and once more if a pooled connection turns out to be closed.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Version, header};
use hyper::body::{Body, Incoming};
use rustls::RootCertStore;
use tokio::time::{Instant, timeout_at};

use super::connect::Connector;
use super::download::{Download, Source};
use super::error::UpstreamError;
use super::headers;
use super::http1::Http1;
use super::pool::{Http2, Lease, Pool};
use super::private::{PrivateConnection, logs_in};
use super::request::{Failure, PreparedRequest};
use super::tunnel::Tunnel;
use super::upload::{Payload, Upload};
use super::url::UpstreamUrl;
use crate::body::Content;
use crate::exchange::Exchange;
use crate::forwarded;
use crate::reserved::{HeaderFilter, ReservedHeaders};
use crate::settings::Timeouts;

/// One thread's client for one upstream.
pub struct Upstream {
    pool: Rc<Pool>,
    reserved: &'static ReservedHeaders,
}

/// A request to pass on, with the headers that its client sent.
pub struct Outgoing<'a, S> {
    /// Kept open for as long as the body is being sent.
    pub exchange: &'a Rc<Exchange<S>>,
    pub head: &'a mut Parts,
    pub target: &'a PathAndQuery,
    pub body: Payload,
}

impl Upstream {
    /// Must be called on the thread that uses it. An `https` upstream needs `roots`.
    pub fn start(
        url: &UpstreamUrl,
        roots: Option<&Arc<RootCertStore>>,
        timeouts: Timeouts,
        reserved: &'static ReservedHeaders,
    ) -> Self {
        Self { pool: Pool::start(Connector::new(url, roots, timeouts.response), timeouts), reserved }
    }

    /// Removes the hop's headers and the reserved ones, adds `X-Forwarded-*`, lets `add_headers` add the handler's
    /// own, and gives the response as soon as its head has come.
    pub async fn forward<S: 'static>(
        &self,
        outgoing: Outgoing<'_, S>,
        add_headers: impl FnOnce(&mut HeaderMap),
    ) -> Result<Response<Content>, UpstreamError> {
        let exchange = outgoing.exchange;
        let prepared = self.prepare(outgoing, add_headers)?;
        let switch = |link| {
            let counted = exchange.clone();
            let count_sent = move |bytes| counted.sent.update(|sent| sent + bytes);
            exchange.connection.tunnel.replace(Some(Tunnel::new(link, count_sent)));
        };
        self.send(&prepared, &exchange.connection.private_upstream, switch).await
    }

    /// A `GET` of the handler's own. The body is cut once it is longer than `max_len`. The caller bounds the time.
    pub async fn get(
        &self,
        target: &PathAndQuery,
        headers: HeaderMap,
        max_len: usize,
    ) -> Result<Response<Vec<u8>>, UpstreamError> {
        let (mut head, ()) = Request::new(()).into_parts();
        head.headers = headers;
        self.ensure_host(&mut head.headers)?;
        let prepared = PreparedRequest {
            head: &head,
            target,
            is_upgrade: false,
            head_only: &[],
            upload: None,
            continue_signal: None,
        };
        let (head, mut content) = self.send(&prepared, &PrivateConnection::default(), drop).await?.into_parts();
        let mut body = Vec::new();
        while let Content::Upstream(download) = &mut content
            && body.len() <= max_len
            && let Some(frame) = poll_fn(|context| Pin::new(&mut *download).poll_frame(context)).await
        {
            body.extend_from_slice(frame?.data_ref().map_or(&[], |data| data));
        }
        Ok(Response::from_parts(head, body))
    }

    /// `switch` takes the connection over if the upstream agrees to an upgrade.
    async fn send(
        &self,
        prepared: &PreparedRequest<'_>,
        private: &PrivateConnection<Http1>,
        switch: impl FnOnce(Box<Http1>),
    ) -> Result<Response<Content>, UpstreamError> {
        let headers = &prepared.head.headers;
        let is_login = logs_in(headers);
        // An `h2c` or gRPC server may speak nothing but HTTP/2, in which a login holds for one request.
        let needs_http1 =
            prepared.is_upgrade || (is_login && self.pool.connector.is_tls() && !headers::is_grpc(headers));
        let own = private.take(&self.pool, headers).and_then(|mut link| link.is_reusable().then_some(link));
        let mut reused = own.map(Lease::Http1).or_else(|| self.pool.reuse(needs_http1));
        loop {
            let is_reused = reused.is_some();
            // Connecting and HTTP/2 are boxed, so that the common request does not carry their large state.
            let mut lease = match reused.take() {
                Some(lease) => lease,
                None => Box::pin(self.pool.connect(needs_http1)).await?,
            };
            if is_login && let Lease::Http1(link) = &mut lease {
                link.owner = Some(private.owner(&self.pool, headers));
            }
            let failure = match lease {
                Lease::Http1(mut link) => match link.exchange(prepared).await {
                    Ok(response) if response.status() != StatusCode::SWITCHING_PROTOCOLS => {
                        return Ok(self.reply(response, Source::Http1(link)));
                    }
                    Ok(response) if prepared.is_upgrade => {
                        switch(link);
                        return Ok(response.map(|()| Content::Whole(None)));
                    }
                    Ok(_) => return Err(UpstreamError::Protocol("it switched protocols unasked")),
                    Err(error) => Failure { error, was_sent: link.has_sent_anything() },
                },
                Lease::Http2(link) => {
                    match Box::pin(self.attempt_http2(prepared, &link)).await.map(Response::into_parts) {
                        Ok((head, body)) => {
                            return Ok(self.reply(Response::from_parts(head, ()), Source::Http2 { body, _link: link }));
                        }
                        Err(failure) => {
                            if prepared.may_repeat_after(&failure) {
                                self.pool.retire(&link);
                            }
                            failure
                        }
                    }
                }
            };
            // The upstream may close a pooled connection just as a request sets out on it.
            if !(is_reused && prepared.may_repeat_after(&failure)) {
                return Err(prepared
                    .upload
                    .as_ref()
                    .and_then(|upload| upload.borrow_mut().fault.take())
                    .unwrap_or(failure.error));
            }
        }
    }

    fn prepare<'a, S: 'static>(
        &self,
        Outgoing { exchange, head, target, body }: Outgoing<'a, S>,
        add_headers: impl FnOnce(&mut HeaderMap),
    ) -> Result<PreparedRequest<'a>, UpstreamError> {
        let filter =
            HeaderFilter { reserved: self.reserved, is_peer_trusted: exchange.connection.peer.get().is_trusted };
        // First, so that naming one of the edge's headers in `Connection` removes nothing that it adds.
        let upgrade = headers::clean_request(head, filter);
        let is_upgrade = upgrade.is_some();
        let headers = &mut head.headers;
        // The client has had its `100 Continue`.
        if matches!(body, Payload::Right(_)) {
            headers.remove(header::EXPECT);
        }
        let has_host = forwarded::add(headers, &exchange.connection);
        add_headers(headers);
        if !has_host {
            self.ensure_host(headers)?;
        }
        if let Some(protocol) = upgrade {
            headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
            headers.insert(header::UPGRADE, protocol);
        }
        let mut upload =
            (!body.is_end_stream()).then(|| Upload::new(body, self.pool.timeouts.body, filter, exchange.clone()));
        let expecting = upload.as_mut().filter(|_| headers::has_token(headers, &header::EXPECT, "100-continue"));
        let continue_signal = expecting.map(Upload::wait_for_continue);
        Ok(PreparedRequest {
            head,
            target,
            is_upgrade,
            head_only: self.reserved.head_only,
            upload: upload.map(|upload| Rc::new(RefCell::new(upload))),
            continue_signal,
        })
    }

    fn ensure_host(&self, headers: &mut HeaderMap) -> Result<(), UpstreamError> {
        if let header::Entry::Vacant(host) = headers.entry(header::HOST) {
            host.insert(self.pool.connector.default_host().parse().map_err(|_| UpstreamError::BadHost)?);
        }
        Ok(())
    }

    async fn attempt_http2(&self, prepared: &PreparedRequest<'_>, link: &Http2) -> Result<Response<Incoming>, Failure> {
        let request = prepared
            .for_http2(self.pool.connector.is_tls())
            .ok_or(Failure { error: UpstreamError::BadHost, was_sent: false })?;
        let answered = self.with_response_timeout(prepared, link.sender.clone().try_send_request(request)).await;
        let answered = answered.ok_or(Failure { error: UpstreamError::Timeout("response"), was_sent: true })?;
        answered.map_err(|failed| Failure {
            was_sent: failed.message().is_none(),
            error: UpstreamError::Exchange(failed.into_error()),
        })
    }

    /// The time for an answer counts from when the upstream last took some of the body.
    async fn with_response_timeout<T>(
        &self,
        prepared: &PreparedRequest<'_>,
        answer: impl Future<Output = T>,
    ) -> Option<T> {
        let mut answer = pin!(answer);
        let mut since = Instant::now();
        loop {
            if let Ok(answered) = timeout_at(since + self.pool.timeouts.response, &mut answer).await {
                return Some(answered);
            }
            let upload = prepared.upload.as_ref()?.borrow();
            let progress = if upload.waits_for_client() { Instant::now() } else { upload.last_progress };
            since = Some(progress).filter(|progress| *progress > since)?;
        }
    }

    fn reply(&self, mut response: Response<()>, source: Source) -> Response<Content> {
        *response.version_mut() = Version::HTTP_11;
        headers::remove(response.headers_mut(), |_| false);
        let download = Download::new(source, self.pool.clone(), response.status().is_success());
        response.map(|()| Content::Upstream(download))
    }
}
