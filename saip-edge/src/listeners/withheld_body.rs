//! The body of a request that a front proxy has kept to itself.

use std::cell::Cell;

use futures_util::future::LocalBoxFuture;
use http::HeaderValue;
use saip_proto::Outcome;
use saip_verify::Failure;
use saip_verify::internal::{Body, Digests};

/// A signature over it can be checked only if it is known to be empty.
pub struct Withheld {
    pub is_empty: bool,
    /// Whether a signature has been checked against an empty body.
    pub was_taken_for_empty: Cell<bool>,
}

impl Withheld {
    pub fn new(is_empty: bool) -> Self {
        Self { is_empty, was_taken_for_empty: Cell::new(false) }
    }

    /// `lengths` are what the proxy gives as the request's `Content-Length` or `Transfer-Encoding`. All must be 0,
    /// since a proxy may add its own to a client's.
    pub fn of<'a>(method: &str, lengths: impl IntoIterator<Item = &'a HeaderValue>) -> Self {
        let lengths = lengths.into_iter().filter(|length| !length.is_empty());
        let are_zero = lengths.map(|length| length.as_bytes().iter().all(|digit| *digit == b'0')).reduce(|a, b| a && b);
        Self::new(are_zero.unwrap_or(["GET", "HEAD"].contains(&method)))
    }
}

impl Body for Withheld {
    fn digests(&self) -> LocalBoxFuture<'_, Result<Digests, Failure>> {
        if self.is_empty {
            self.was_taken_for_empty.set(true);
            return "".digests();
        }
        let cause = "the signature covers the body, and the front proxy has not sent all of that to be checked";
        Box::pin(std::future::ready(Err(Failure::new(Outcome::PermError, cause))))
    }
}
