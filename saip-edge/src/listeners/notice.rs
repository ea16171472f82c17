//! What the main thread tells the workers about their connections.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use saip_common::maps::FlowKey;
use tokio::sync::{mpsc, oneshot};

use super::worker::Worker;

const QUEUE: usize = 64;
/// How long a command waits for a worker.
pub(super) const WORKER_TIMEOUT: Duration = Duration::from_secs(5);

enum Notice {
    Dropped(Arc<[FlowKey]>),
    /// The sender is dropped once the worker has acted on it.
    RulesChanged(oneshot::Sender<()>),
}

/// Reaches every worker that has been started. The others have no connections to be told about.
#[derive(Clone, Default)]
pub struct Notifier(Rc<RefCell<Vec<mpsc::Sender<Notice>>>>);

pub struct Inbox(mpsc::Receiver<Notice>);

impl Notifier {
    /// For a worker that is about to start. From now on, a change of rules waits for it.
    pub fn subscribe(&self) -> Inbox {
        let (sender, receiver) = mpsc::channel(QUEUE);
        self.0.borrow_mut().push(sender);
        Inbox(receiver)
    }

    /// Every worker hears of every drop, and frees its own. If it has fallen behind, time-outs do that.
    pub fn dropped(&self, flows: &Arc<[FlowKey]>) {
        self.0.borrow().iter().for_each(|worker| drop(worker.try_send(Notice::Dropped(flows.clone()))));
    }

    /// Returns when the open connections are under the new rules.
    pub async fn rules_changed(&self) {
        let tell = async |worker: &mpsc::Sender<Notice>| {
            let (done, is_done) = oneshot::channel();
            worker.send(Notice::RulesChanged(done)).await.ok()?;
            is_done.await.ok()
        };
        let workers = self.0.borrow().clone();
        // A worker that is this slow still refuses by the new rules.
        let _ = tokio::time::timeout(WORKER_TIMEOUT, join_all(workers.iter().map(tell))).await;
    }
}

impl Inbox {
    pub async fn serve(mut self, worker: &Worker) {
        while let Some(notice) = self.0.recv().await {
            match notice {
                Notice::Dropped(flows) => worker.escalation.free_dropped(&worker.server.connections, &flows),
                Notice::RulesChanged(_done) => worker.escalation.review(&worker.server.connections),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_change_of_rules_waits_only_for_workers_that_have_started() {
        let notifier = Notifier::default();
        let held_by_the_rules = notifier.clone();
        assert!(held_by_the_rules.rules_changed().now_or_never().is_some());

        let mut inbox = notifier.subscribe();
        assert!(inbox.0.is_empty());
        let mut change = pin!(held_by_the_rules.rules_changed());
        assert!(change.as_mut().now_or_never().is_none());
        assert!(matches!(inbox.0.try_recv(), Ok(Notice::RulesChanged(_))));
        assert!(change.now_or_never().is_some());
    }
}
