//! Sends a request to an upstream, and again on another connection or server where that is safe.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Version, header};
use http_body::Body;
use rustls::RootCertStore;

use super::connect::{Connector, Lease};
use super::download::{Download, Source};
use super::error::{ForwardError, UpstreamError};
use super::group::Group;
use super::headers;
use super::health::Outages;
use super::http1::Http1;
use super::http2::{Attempt, Http2, Reconnecting, Stream};
use super::pool::Pool;
use super::private::{PrivateConnection, logs_in};
use super::request::{Failure, PreparedRequest, Reached};
use super::tunnel::Tunnel;
use super::upload::{Payload, Upload};
use super::url::UpstreamUrl;
use crate::body::Content;
use crate::exchange::Exchange;
use crate::forwarded::{self, Original};
use crate::interims::Interims;
use crate::reserved::{HeaderFilter, ReservedHeaders};
use crate::settings::Timeouts;
use crate::target::Target;

const MAX_ATTEMPTS: u8 = 3;

/// One thread's client for one upstream.
pub struct Upstream {
    group: Group,
    reserved: &'static ReservedHeaders,
}

/// A request to pass on, with the headers that its client sent.
pub struct Outgoing<'a, S> {
    /// Kept open for as long as the body is being sent.
    pub exchange: &'a Rc<Exchange<S>>,
    pub head: &'a mut Parts,
    pub target: &'a Target,
    pub body: Payload,
    /// `None` unless the peer is a trusted proxy.
    pub original: Option<Original>,
}

impl Upstream {
    /// Must be called on the thread that uses it, with at least one URL. An `https` one needs `roots`.
    pub fn start(
        urls: &[UpstreamUrl],
        roots: Option<&Arc<RootCertStore>>,
        timeouts: Timeouts,
        reserved: &'static ReservedHeaders,
        outages: &Arc<Outages>,
    ) -> Self {
        let start = |url| Pool::start(Connector::new(url, roots, timeouts.response), timeouts, outages.clone());
        Self { group: Group::new(urls.iter().map(start).collect()), reserved }
    }

    /// Removes the hop's headers and the reserved ones, adds `X-Forwarded-*`, lets `add_headers` add the handler's
    /// own, and gives the response as soon as its head has come.
    pub async fn forward<S: 'static>(
        &self,
        outgoing: Outgoing<'_, S>,
        add_headers: impl FnOnce(&mut HeaderMap),
    ) -> Result<Response<Content>, ForwardError> {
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
            target: &target.clone().into(),
            is_upgrade: false,
            head_only: &[],
            upload: None,
            continue_signal: None,
            interims: &Interims::default(),
        };
        let (head, mut content) =
            self.send(&prepared, &PrivateConnection::default(), drop).await.map_err(|error| error.cause)?.into_parts();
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
    ) -> Result<Response<Content>, ForwardError> {
        let headers = &prepared.head.headers;
        let is_login = logs_in(headers);
        // An `h2c` or gRPC server may speak nothing but HTTP/2, in which a login holds for one request, and a raw
        // target has to be escaped.
        let needs_http1_at = |pool: &Pool| {
            prepared.is_upgrade
                || ((is_login || prepared.target.is_raw()) && pool.connector.is_tls() && !headers::is_grpc(headers))
        };
        if !prepared.head.method.is_idempotent() {
            // It cannot be sent twice, so the runtime first gets to hear which idle connections have been closed.
            tokio::task::yield_now().await;
        }
        let own = self.group.find(|pool| private.take(pool, headers).map(|link| (pool.clone(), link)));
        let (mut pool, own) = own.map_or_else(|| (self.group.choose(), None), |(pool, link)| (pool, Some(link)));
        let (own, mut needs_http1) =
            (own.and_then(|mut link| link.is_reusable().then_some(link)), needs_http1_at(&pool));
        let mut reused = own.map(Lease::Http1).or_else(|| pool.reuse(needs_http1));
        let (mut attempts, mut tried) = (0, Vec::new());
        loop {
            let is_pooled = reused.is_some() && attempts == 0;
            // Connecting and HTTP/2 are boxed, so that the common request does not carry their large state.
            let lease = match reused.take() {
                Some(lease) => Ok(lease),
                None => Box::pin(pool.connect(needs_http1)).await,
            };
            let mut lease = match lease {
                Ok(lease) => lease,
                Err(error) => {
                    pool.note_failure(&error);
                    tried.push(pool);
                    pool = self.group.choose_other(&tried).ok_or(error)?;
                    needs_http1 = needs_http1_at(&pool);
                    (reused, attempts) = (pool.reuse(needs_http1), 0);
                    continue;
                }
            };
            if is_login && let Lease::Http1(link) = &mut lease {
                link.owner = Some(private.owner(&pool, headers));
            }
            let failure = match lease {
                Lease::Http1(mut link) => match link.exchange(prepared).await {
                    Ok(response) if response.status() != StatusCode::SWITCHING_PROTOCOLS => {
                        return Ok(reply(pool, response, Source::Http1(link)));
                    }
                    Ok(response) if prepared.is_upgrade => {
                        pool.health.note_success();
                        switch(link);
                        return Ok(response.map(|()| Content::Whole(None)));
                    }
                    Ok(_) => Failure {
                        error: UpstreamError::Protocol("it switched protocols unasked"),
                        reached: Reached::Site,
                    },
                    Err(error) => Failure {
                        error,
                        reached: if link.has_sent_anything() { Reached::Site } else { Reached::Nothing },
                    },
                },
                Lease::Http2(link) => match Box::pin(exchange_http2(&pool, &link, prepared, is_pooled)).await {
                    Ok(response) => {
                        let (head, stream) = response.into_parts();
                        return Ok(reply(pool, Response::from_parts(head, ()), Source::Http2(stream)));
                    }
                    Err(failure) => failure,
                },
            };
            attempts += 1;
            needs_http1 |= failure.reached == Reached::WrongVersion;
            if attempts == MAX_ATTEMPTS || !prepared.may_repeat_after(&failure, is_pooled) {
                let clients_fault = prepared.upload.as_ref().and_then(|upload| upload.borrow_mut().fault.take());
                let error = clients_fault.unwrap_or(failure.error);
                if !error.is_clients_fault() {
                    pool.note_failure(&error);
                }
                return Err(ForwardError { cause: error, server: Some(pool.connector.to_string()) });
            }
            // The other idle HTTP/1 connections may be as stale as this one.
            reused = pool.share().filter(|_| !needs_http1);
        }
    }

    fn prepare<'a, S: 'static>(
        &self,
        Outgoing { exchange, head, target, body, original }: Outgoing<'a, S>,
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
        let has_host = forwarded::add(headers, &exchange.connection, original);
        add_headers(headers);
        if !has_host {
            self.ensure_host(headers)?;
        }
        if let Some(protocol) = upgrade {
            headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
            headers.insert(header::UPGRADE, protocol);
        }
        let mut upload = (!body.is_end_stream())
            .then(|| Upload::new(body, self.group.first().timeouts.body, filter, exchange.clone()));
        let expecting = upload.as_mut().filter(|_| headers::has_token(headers, &header::EXPECT, "100-continue"));
        let continue_signal = expecting.map(Upload::wait_for_continue);
        Ok(PreparedRequest {
            head,
            target,
            is_upgrade,
            head_only: self.reserved.head_only,
            upload: upload.map(|upload| Rc::new(RefCell::new(upload))),
            continue_signal,
            interims: &exchange.interims,
        })
    }

    fn ensure_host(&self, headers: &mut HeaderMap) -> Result<(), UpstreamError> {
        if let header::Entry::Vacant(host) = headers.entry(header::HOST) {
            host.insert(self.group.first().connector.default_host().parse().map_err(|_| UpstreamError::BadHost)?);
        }
        Ok(())
    }
}

async fn exchange_http2(
    pool: &Rc<Pool>,
    link: &Rc<Http2>,
    prepared: &PreparedRequest<'_>,
    is_pooled: bool,
) -> Result<Response<Stream>, Failure> {
    let reconnect = || -> Reconnecting {
        let pool = pool.clone();
        Box::pin(async move { pool.connect(false).await.is_ok() })
    };
    let (is_tls, timeout) = (pool.connector.is_tls(), pool.timeouts.response);
    link.exchange(prepared, Attempt { is_tls, is_pooled, timeout, reconnect: &reconnect }).await
}

fn reply(pool: Rc<Pool>, mut response: Response<()>, source: Source) -> Response<Content> {
    pool.health.note_success();
    *response.version_mut() = Version::HTTP_11;
    headers::remove(response.headers_mut(), |_| false);
    let download = Download::new(source, pool, response.status().is_success());
    response.map(|()| Content::Upstream(download))
}
