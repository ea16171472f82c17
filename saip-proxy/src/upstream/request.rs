//! A request that is ready for the upstream, and whether it can be sent again.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use http::request::Parts;
use http::uri::Scheme;
use http::{Request, Response, StatusCode, Uri, header};
use tokio::sync::Notify;

use super::error::UpstreamError;
use super::headers;
use super::upload::Upload;
use crate::interims::Interims;
use crate::target::Target;

/// What every attempt to send one request shares.
pub struct PreparedRequest<'a> {
    pub head: &'a Parts,
    pub target: &'a Target,
    pub is_upgrade: bool,
    /// The names to leave out of HTTP/1 trailers.
    pub head_only: &'static [&'static str],
    pub upload: Option<Rc<RefCell<Upload>>>,
    pub continue_signal: Option<Arc<Notify>>,
    pub interims: &'a Interims,
}

pub struct Failure {
    pub error: UpstreamError,
    pub reached: Reached,
}

/// How far a failed request has got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reached {
    /// It was not sent, or the upstream says that it has not acted on it.
    Nothing,
    /// The upstream wants it over HTTP/1.1.
    WrongVersion,
    /// The site may have acted on it.
    Site,
}

impl PreparedRequest<'_> {
    pub fn for_http2(&self, is_tls: bool) -> Option<Request<()>> {
        let uri = Uri::builder().scheme(if is_tls { Scheme::HTTPS } else { Scheme::HTTP });
        let uri = uri.authority(self.head.headers.get(header::HOST)?.as_bytes()).path_and_query(self.target.to_uri()?);
        let mut request = Request::new(());
        (*request.method_mut(), *request.uri_mut()) = (self.head.method.clone(), uri.build().ok()?);
        let fields = request.headers_mut();
        fields.clone_from(&self.head.headers);
        fields.remove(header::HOST);
        let length = self.upload.as_ref().map_or(Some(0), |upload| upload.borrow().length);
        if let Some(length) = length.filter(|length| *length > 0 || headers::usually_has_body(&self.head.method)) {
            fields.insert(header::CONTENT_LENGTH, length.into());
        }
        // Many HTTP/2 servers never send `100 Continue`, so nothing waits for one.
        if let Some(signal) = &self.continue_signal {
            fields.remove(header::EXPECT);
            signal.notify_one();
        }
        Some(request)
    }

    /// A `100 Continue` lets the body through, and the client gets one of its own when that is read.
    pub fn pass_interim(&self, mut response: Response<()>) {
        if response.status() == StatusCode::CONTINUE {
            return self.continue_signal.iter().for_each(|signal| signal.notify_one());
        }
        headers::remove(response.headers_mut(), |name| name == header::CONTENT_LENGTH);
        self.interims.push(response);
    }

    /// Whether its body can be sent from the start.
    pub fn can_restart(&self) -> bool {
        self.upload.as_ref().is_none_or(|upload| upload.borrow().can_restart())
    }

    /// The upstream may close a pooled connection just as a request sets out on it.
    pub fn may_repeat_after(&self, failure: &Failure, was_pooled: bool) -> bool {
        matches!(failure.error, UpstreamError::Exchange(_) | UpstreamError::Io(_))
            && (failure.reached != Reached::Site || (was_pooled && self.head.method.is_idempotent()))
            && self.can_restart()
    }
}
