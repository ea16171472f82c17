//! A worker: one thread with its own runtime, sockets, batches and upstream connections.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::try_join_all;
use saip_limits::clock::Now;
use saip_proxy::{ErrorLog, ListenSocket, Server, accept_all};
use tokio::sync::watch;
use tokio::task::spawn_local;

use super::runtime::local_runtime;
use crate::config::{Limits, Listener, Timeouts};
use crate::listeners::{AuthCache, Escalation, Inbox, ListenerContext, RoleHandler, Scheduler, Spool, Worker};
use crate::node::Node;
use crate::pipeline::Pipeline;

/// All that a worker's thread is handed.
pub struct WorkerSetup {
    pub index: usize,
    pub node: Arc<Node>,
    pub listeners: Vec<(Arc<Listener>, ListenSocket)>,
    /// This worker's share.
    pub limits: Limits,
    pub timeouts: Timeouts,
    pub error_log: Arc<ErrorLog>,
    pub spool: Arc<Spool>,
    pub answers: Arc<AuthCache>,
    pub connections: Arc<[AtomicUsize]>,
    pub inbox: Inbox,
    pub stopping: watch::Receiver<bool>,
}

impl WorkerSetup {
    /// Serves until told to stop, then drains.
    pub fn run(self) -> io::Result<()> {
        let runtime = local_runtime()?;
        let result = runtime.block_on(self.serve());
        // A lookup of the upstream's name may hang, and must not hold up the exit.
        runtime.shutdown_background();
        result
    }

    async fn serve(self) -> io::Result<()> {
        let server = Rc::new(Server::new(self.limits.into(), self.timeouts.into(), self.error_log));
        let worker = Rc::new(Worker {
            pipeline: Pipeline::start(self.node.clone(), self.index),
            scheduler: Scheduler::new(server.clone(), self.limits, &self.timeouts, self.node.queue_counts.clone()),
            server,
            limits: self.limits,
            timeouts: self.timeouts,
            escalation: Escalation::new(self.node),
            spool: self.spool,
            answers: self.answers,
        });
        let notified = worker.clone();
        spawn_local(async move { self.inbox.serve(&notified).await });
        let scheduled = worker.clone();
        spawn_local(async move { scheduled.scheduler.run(|| scheduled.pipeline.make_room()).await });
        spawn_local(count_connections(worker.clone(), self.connections, self.index));

        spawn_local(renew_protection(worker.clone()));

        if let Some(fleet) = &worker.pipeline.fleet {
            fleet.link.first_attempt().await;
        }
        let accepting = self.listeners.into_iter().map(|(listener, socket)| {
            let handler = RoleHandler(ListenerContext::new(worker.clone(), listener));
            spawn_local(accept_all(Rc::new(handler), socket, self.stopping.clone()))
        });
        try_join_all(accepting.map(async |task| task.await?)).await?;
        if tokio::time::timeout(self.timeouts.drain, worker.server.connections.drain()).await.is_err() {
            tracing::warn!("timeouts.drain has passed; closing {} connections", worker.server.connections.len());
        }
        Ok(())
    }
}

async fn count_connections(worker: Rc<Worker>, counts: Arc<[AtomicUsize]>, index: usize) {
    loop {
        tokio::time::sleep(Duration::from_millis(250)).await;
        counts[index].store(worker.server.connections.len(), Relaxed);
    }
}

async fn renew_protection(worker: Rc<Worker>) {
    loop {
        tokio::time::sleep(Duration::from_mins(1)).await;
        worker.escalation.addresses.renew(&worker.server.connections, Now::read());
    }
}
