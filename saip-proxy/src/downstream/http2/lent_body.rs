//! Discards what nobody reads of a request's body.
//!
//! Otherwise h2 resets the stream right after the answer. RFC 9113 allows that, but some clients, such as curl 7.88,
//! then report the reset and lose the answer.

use std::time::Duration;

use http_body::Body;
use http_body_util::BodyExt;
use tokio::sync::oneshot;

use crate::wire::h2_body::H2Body;

/// If it is dropped before its end, the body goes to a task that reads on. It is `None` only then.
pub struct LentBody(Option<(H2Body, oneshot::Sender<H2Body>)>);

impl LentBody {
    pub fn new(body: H2Body, discard_for: Duration) -> Self {
        let (give_back, given_back) = oneshot::channel::<H2Body>();
        tokio::task::spawn_local(async move {
            let mut rest = given_back.await.ok()?;
            tokio::time::timeout(discard_for, async { while let Some(Ok(_)) = rest.frame().await {} }).await.ok()
        });
        Self(Some((body, give_back)))
    }

    pub fn body(&self) -> &H2Body {
        &self.0.as_ref().expect("it has not been dropped").0
    }

    pub fn body_mut(&mut self) -> &mut H2Body {
        &mut self.0.as_mut().expect("it has not been dropped").0
    }
}

impl Drop for LentBody {
    fn drop(&mut self) {
        if let Some((body, give_back)) = self.0.take().filter(|(body, _)| !body.is_end_stream()) {
            // The task is gone only if the whole thread is stopping.
            let _ = give_back.send(body);
        }
    }
}
