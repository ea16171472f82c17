//! A store of nonces that several servers share.

use std::error::Error;
use std::time::Duration;

use crate::failure::Failure;
use crate::replay::{SharedNonce, SharedStore, StoreAnswer};

/// Remembers used nonces beyond one process, so that a signature is accepted once by all of your servers, and
/// across their restarts. Each server still keeps its own in memory, and asks the store only about new ones.
///
/// With Redis, `insert` is `SET nonce 1 NX EX seconds`.
pub trait NonceStore: Send + 'static {
    /// Records a nonce atomically, and says whether it was new. After an error the caller has the outcome
    /// [`Outcome::TempError`](crate::Outcome::TempError). It is called on a tokio runtime of the layer's own.
    fn insert(
        &self,
        nonce: [u8; 16],
        keep_for: Duration,
    ) -> impl Future<Output = Result<bool, Box<dyn Error + Send + Sync>>>;
}

pub(super) struct Adapter<S>(pub S);

impl<S: NonceStore> SharedStore for Adapter<S> {
    fn use_nonce<'a>(&'a self, SharedNonce { hash, seconds, .. }: SharedNonce<'a>) -> StoreAnswer<'a, bool> {
        Box::pin(async move {
            let inserted = self.0.insert(hash.to_le_bytes(), Duration::from_secs(seconds)).await;
            // The store's own words might tell the sender of addresses or passwords.
            inserted.map(Some).map_err(|error| {
                tracing::debug!("the nonce store has failed: {error}");
                Failure::temporary("the nonce store cannot be reached")
            })
        })
    }
}
