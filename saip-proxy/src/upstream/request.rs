//! A request that is ready for the upstream, and whether it can be sent again.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use http::request::Parts;
use http::uri::{PathAndQuery, Scheme};
use http::{Request, Uri, header};
use tokio::sync::Notify;

use super::error::UpstreamError;
use super::upload::{RequestBody, Upload};

/// What every attempt to send one request shares.
pub struct PreparedRequest<'a> {
    pub head: &'a Parts,
    pub target: &'a PathAndQuery,
    pub is_upgrade: bool,
    /// The names to leave out of HTTP/1 trailers.
    pub head_only: &'static [&'static str],
    pub upload: Option<Rc<RefCell<Upload>>>,
    pub continue_signal: Option<Arc<Notify>>,
}

pub struct Failure {
    pub error: UpstreamError,
    pub was_sent: bool,
}

impl PreparedRequest<'_> {
    pub fn for_http2(&self, is_tls: bool) -> Option<Request<RequestBody>> {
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

    pub fn may_repeat_after(&self, failure: &Failure) -> bool {
        let can_restart = || self.upload.as_ref().is_none_or(|upload| upload.borrow().can_restart());
        matches!(failure.error, UpstreamError::Exchange(_) | UpstreamError::Io(_))
            && (!failure.was_sent || (self.head.method.is_idempotent() && can_restart()))
    }
}
