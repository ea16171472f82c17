//! The service that gives each request its [`Caller`].

use std::net::{Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderValue, Request, Uri, header};
use http_body::Body;
use tokio::sync::mpsc;
use tower_service::Service;

use super::body::RequestBody;
use super::thread::{Job, Options, Reply};
use crate::caller::Caller;
use crate::failure::Failure;
use crate::verifier::Claims;

/// A service whose requests each have a [`Caller`] among their extensions. [`VerifyLayer`](crate::VerifyLayer) makes one.
#[derive(Clone)]
pub struct Verify<S> {
    pub(super) inner: S,
    pub(super) options: Arc<Options>,
    pub(super) jobs: mpsc::UnboundedSender<Job>,
}

impl<S> Verify<S> {
    /// Hands a request that makes a claim to the verifier's thread.
    fn submit<B>(&self, request: &Request<B>) -> mpsc::Receiver<Reply> {
        let ((sender, replies), uri, mut headers) = (mpsc::channel(1), uri(request), request.headers().clone());
        // HTTP/2 has the host there.
        if let Some(host) = uri.authority().and_then(|authority| HeaderValue::from_str(authority.as_str()).ok()) {
            headers.insert(header::HOST, host);
        }
        // If the thread is gone, so is the sender of the replies.
        let _ = self.jobs.send(Job {
            method: request.method().clone(),
            target: uri.path_and_query().map_or("/", PathAndQuery::as_str).into(),
            headers,
            is_tls: self.options.assumes_https,
            peer: peer(request).map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.ip().to_canonical()),
            replies: sender,
        });
        replies
    }
}

impl<S, B> Service<Request<B>> for Verify<S>
where
    S: Service<Request<RequestBody<B>>, Future: Send> + Clone + Send + 'static,
    B: Body<Data = Bytes, Error: Send> + Unpin + Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<S::Response, S::Error>> + Send>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let mut request = request.map(RequestBody::new);
        if !Claims::may_be_signed(request.headers())
            && self.options.settings.crawlers.claimed(request.headers()).is_none()
        {
            request.extensions_mut().insert(Caller::default());
            return Box::pin(self.inner.call(request));
        }
        // The service that has been made ready is the one that has to be called.
        let unready = self.inner.clone();
        let mut inner = std::mem::replace(&mut self.inner, unready);
        let (mut replies, limit, jobs) = (self.submit(&request), self.options.max_body_bytes, self.jobs.clone());
        Box::pin(async move {
            // The thread must outlast this request, even if the service does not.
            let _jobs = jobs;
            let caller = loop {
                match replies.recv().await {
                    Some(Reply::NeedsDigests(sender)) => drop(sender.send(request.body_mut().digests(limit).await)),
                    Some(Reply::Identified(caller)) => break caller,
                    None => break Caller::unreadable(None, Failure::temporary("the verifier has stopped")),
                }
            };
            request.extensions_mut().insert(caller);
            inner.call(request).await
        })
    }
}

impl<S: std::fmt::Debug> std::fmt::Debug for Verify<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Verify").field("inner", &self.inner).finish_non_exhaustive()
    }
}

/// A nested axum router gets only the end of the path, and a signature covers all of it.
fn uri<B>(request: &Request<B>) -> &Uri {
    #[cfg(feature = "axum")]
    if let Some(axum::extract::OriginalUri(uri)) = request.extensions().get() {
        return uri;
    }
    request.uri()
}

fn peer<B>(request: &Request<B>) -> Option<&SocketAddr> {
    #[cfg(feature = "axum")]
    if let Some(axum::extract::ConnectInfo::<SocketAddr>(peer)) = request.extensions().get() {
        return Some(peer);
    }
    request.extensions().get()
}
