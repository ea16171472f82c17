//! A request's body, which is read only if a signature covers it.

use futures_util::future::LocalBoxFuture;
use sha2::{Digest, Sha256, Sha512};

use crate::failure::Failure;

pub trait Body {
    /// It can be asked more than once.
    fn digests(&self) -> LocalBoxFuture<'_, Result<Digests, Failure>>;
}

#[derive(Clone, Copy, Debug)]
pub struct Digests {
    pub sha256: [u8; 32],
    /// It may be left out unless the request has a `Content-Digest`.
    pub sha512: Option<[u8; 64]>,
}

impl Digests {
    pub fn of(body: &[u8]) -> Self {
        Self { sha256: Sha256::digest(body).into(), sha512: Some(Sha512::digest(body).into()) }
    }
}

/// A body that is at hand.
impl<T: AsRef<[u8]>> Body for T {
    fn digests(&self) -> LocalBoxFuture<'_, Result<Digests, Failure>> {
        Box::pin(std::future::ready(Ok(Digests::of(self.as_ref()))))
    }
}
