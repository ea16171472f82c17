//! What the main thread tells the workers about their connections.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use saip_common::maps::FlowKey;
use tokio::sync::{mpsc, oneshot};

use super::worker::Worker;

const QUEUE: usize = 64;
/// How long a command waits for a worker.
const WORKER_TIMEOUT: Duration = Duration::from_secs(5);

enum Notice {
    Dropped(Arc<[FlowKey]>),
    /// The sender is dropped once the worker has acted on it.
    RulesChanged(oneshot::Sender<()>),
}

/// Reaches every worker.
#[derive(Clone)]
pub struct Notifier(Vec<mpsc::Sender<Notice>>);

pub struct Inbox(mpsc::Receiver<Notice>);

impl Notifier {
    pub fn new(workers: usize) -> (Self, Vec<Inbox>) {
        let (senders, inboxes) = (0..workers).map(|_| mpsc::channel(QUEUE)).map(|(to, from)| (to, Inbox(from))).unzip();
        (Self(senders), inboxes)
    }

    /// Every worker hears of every drop, and frees its own. If it has fallen behind, time-outs do that.
    pub fn dropped(&self, flows: &Arc<[FlowKey]>) {
        self.0.iter().for_each(|worker| drop(worker.try_send(Notice::Dropped(flows.clone()))));
    }

    /// Returns when the open connections are under the new rules.
    pub async fn rules_changed(&self) {
        let tell = async |worker: &mpsc::Sender<Notice>| {
            let (done, is_done) = oneshot::channel();
            worker.send(Notice::RulesChanged(done)).await.ok()?;
            is_done.await.ok()
        };
        // A worker that is this slow still refuses by the new rules.
        let _ = tokio::time::timeout(WORKER_TIMEOUT, join_all(self.0.iter().map(tell))).await;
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
