//! The layer itself.

use std::sync::Arc;

use tokio::sync::mpsc;

use super::service::Verify;
use super::thread::{Job, Options};

/// Gives each request of a tower service a [`Caller`](crate::Caller), as an extension. It refuses nothing itself.
/// A [`Builder`](crate::Builder) makes one.
///
/// Its clones, and the services that they wrap, share one verifier with its caches and its memory of nonces. So
/// build one for the whole process.
#[derive(Clone)]
pub struct VerifyLayer {
    pub(super) options: Arc<Options>,
    pub(super) jobs: mpsc::UnboundedSender<Job>,
}

impl<S> tower_layer::Layer<S> for VerifyLayer {
    type Service = Verify<S>;

    fn layer(&self, inner: S) -> Verify<S> {
        Verify { inner, options: self.options.clone(), jobs: self.jobs.clone() }
    }
}

impl std::fmt::Debug for VerifyLayer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("VerifyLayer").finish_non_exhaustive()
    }
}
