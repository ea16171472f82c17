//! A worker: one thread with its own runtime, sockets, batches and upstream connections.

use std::cell::Cell;
use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use saip_limits::clock::Now;
use tokio::sync::watch;
use tokio::task::spawn_local;

use crate::config::{Limits, Listener, Timeouts};
use crate::front::{AuthCache, Door, Escalation, Inbox, Registry, Spool, Troubles, Worker, accept_all};
use crate::pipeline::{Node, Pipeline};
use crate::upstream::Pool;

/// All that a worker's thread is handed.
pub struct Plan {
    pub index: usize,
    pub node: Arc<Node>,
    /// With whether each socket is inherited.
    pub listeners: Vec<(Arc<Listener>, (TcpListener, bool))>,
    /// This worker's share.
    pub limits: Limits,
    pub timeouts: Timeouts,
    pub troubles: Arc<Troubles>,
    pub spool: Arc<Spool>,
    pub answers: Arc<AuthCache>,
    pub connections: Arc<[AtomicUsize]>,
    pub inbox: Inbox,
    pub stopping: watch::Receiver<bool>,
}

impl Plan {
    /// Serves until told to stop, then drains.
    pub fn run(self) -> io::Result<()> {
        let runtime = super::local_runtime()?;
        let result = runtime.block_on(self.serve());
        // A lookup of the upstream's name may hang, and must not hold up the exit.
        runtime.shutdown_background();
        result
    }

    async fn serve(self) -> io::Result<()> {
        let worker = Rc::new(Worker {
            pipeline: Pipeline::start(self.node.clone(), self.index),
            registry: Registry::new(self.limits.connections),
            limits: self.limits,
            timeouts: self.timeouts,
            requests: Cell::new(0),
            escalation: Escalation::new(self.node),
            troubles: self.troubles,
            spool: self.spool,
            answers: self.answers,
        });
        let notified = worker.clone();
        spawn_local(async move { self.inbox.serve(&notified).await });
        spawn_local(count_connections(worker.clone(), self.connections, self.index));

        spawn_local(renew_protection(worker.clone()));

        if let Some(link) = &worker.pipeline.fleet {
            link.settle().await;
        }
        let mut doors = Vec::new();
        for (listener, (socket, is_inherited)) in self.listeners {
            let upstreams = listener.upstreams.iter().filter(|_| listener.speaks_http());
            let pools = upstreams.map(|upstream| Pool::start(&listener, &upstream.url, self.timeouts)).collect();
            let door = Door { worker: worker.clone(), pools, listener };
            doors.push(spawn_local(accept_all(
                Rc::new(door),
                tokio::net::TcpListener::from_std(socket)?,
                is_inherited,
                self.stopping.clone(),
            )));
        }
        join_all(doors).await.into_iter().collect::<Result<(), _>>()?;
        if tokio::time::timeout(self.timeouts.drain, worker.registry.drain()).await.is_err() {
            tracing::warn!("timeouts.drain has passed; closing {} connections", worker.registry.len());
        }
        Ok(())
    }
}

async fn count_connections(worker: Rc<Worker>, counts: Arc<[AtomicUsize]>, index: usize) {
    loop {
        tokio::time::sleep(Duration::from_millis(250)).await;
        counts[index].store(worker.registry.len(), Relaxed);
    }
}

async fn renew_protection(worker: Rc<Worker>) {
    loop {
        tokio::time::sleep(Duration::from_mins(1)).await;
        worker.escalation.renew(&worker.registry, Now::read());
    }
}
