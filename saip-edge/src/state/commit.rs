//! The wait until the ledgers' changes are on disk. Requests that wait together share one sync.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::{Notify, oneshot};

use super::ledgers::Ledgers;

/// One worker's requests that wait for the disk.
pub struct Committer {
    waiting: RefCell<Vec<oneshot::Sender<()>>>,
    arrived: Notify,
}

impl Committer {
    /// Starts the task that commits, on this thread.
    pub fn start(ledgers: Arc<Ledgers>) -> Rc<Self> {
        let committer = Rc::new(Self { waiting: RefCell::default(), arrived: Notify::new() });
        tokio::task::spawn_local(committer.clone().run(ledgers));
        committer
    }

    /// Whether every change so far has reached the disk.
    pub async fn commit(&self) -> bool {
        let (sender, written) = oneshot::channel();
        self.waiting.borrow_mut().push(sender);
        self.arrived.notify_one();
        written.await.is_ok()
    }

    async fn run(self: Rc<Self>, ledgers: Arc<Ledgers>) {
        loop {
            self.arrived.notified().await;
            // Every request that has arrived gets the chance to join.
            tokio::task::yield_now().await;
            let group = self.waiting.take();
            if group.is_empty() {
                continue;
            }
            match ledgers.clone().persist().await {
                // A request is gone if its client is.
                Ok(()) => group.into_iter().for_each(|request| _ = request.send(())),
                Err(error) if ledgers.failures.admits() => {
                    tracing::error!("cannot store sequences and scores: {error:#}")
                }
                Err(_) => {}
            }
        }
    }
}
