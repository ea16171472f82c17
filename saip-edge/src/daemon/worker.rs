//! A worker: one thread with its own runtime, sockets, batches and upstream connections.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use saip_limits::clock::Now;
use saip_proxy::{ErrorLog, Server, Shutdown};
use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;

use super::runtime::local_runtime;
use crate::listeners::{Acceptors, Assignment, AuthCache, Escalation, Inbox, Scheduler, Worker};
use crate::node::Node;
use crate::pipeline::Pipeline;

/// All that a worker's thread is handed.
pub struct WorkerSetup {
    pub index: usize,
    pub node: Arc<Node>,
    pub assignments: mpsc::UnboundedReceiver<Assignment>,
    pub error_log: Arc<ErrorLog>,
    pub answers: Arc<AuthCache>,
    pub connections: Arc<[AtomicUsize]>,
    pub inbox: Inbox,
    /// How the connections are to close, once they are.
    pub stopping: watch::Receiver<Shutdown>,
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

    async fn serve(mut self) -> io::Result<()> {
        let Some(first @ Assignment { limits, timeouts, .. }) = self.assignments.recv().await else { return Ok(()) };
        let server = Rc::new(Server::new(limits.into(), timeouts.into(), self.error_log));
        let worker = Rc::new(Worker {
            pipeline: Pipeline::start(self.node.clone(), self.index),
            scheduler: Scheduler::new(server.clone(), limits, &timeouts, self.node.queue_counts.clone()),
            server,
            limits: limits.into(),
            timeouts: timeouts.into(),
            escalation: Escalation::new(self.node),
            spool: first.spool.clone().into(),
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
        let mut acceptors = Acceptors::new(worker.clone());
        acceptors.assign(first);
        loop {
            tokio::select! {
                Some(assignment) = self.assignments.recv() => acceptors.assign(assignment),
                error = acceptors.failure() => return Err(error),
                _ = self.stopping.wait_for(|shutdown| *shutdown != Shutdown::NotRequested) => break,
            }
        }
        drop(self.assignments);
        acceptors.close().await;
        let drained = worker.server.connections.drain(*self.stopping.borrow());
        if tokio::time::timeout(worker.timeouts.get().drain, drained).await.is_err() {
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
