//! The listeners on which one worker accepts connections.

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use saip_proxy::{ListenSocket, accept_all};
use tokio::sync::{oneshot, watch};
use tokio::task::{AbortHandle, JoinSet};

use super::handler::RoleHandler;
use super::listener::ListenerContext;
use super::spool::Spool;
use super::worker::Worker;
use crate::config::{Limits, Listener, Timeouts};

/// What a worker is to serve from now on.
pub struct Assignment {
    /// One for each socket, with the address that it has.
    pub listeners: Vec<(SocketAddr, Arc<Listener>, ListenSocket)>,
    /// This worker's share.
    pub limits: Limits,
    pub timeouts: Timeouts,
    pub spool: Arc<Spool>,
    /// It is dropped once the worker has acted on this.
    pub done: oneshot::Sender<()>,
}

pub struct Acceptors {
    worker: Rc<Worker>,
    running: Vec<Acceptor>,
    tasks: JoinSet<io::Result<()>>,
}

struct Acceptor {
    address: SocketAddr,
    handler: Rc<RoleHandler>,
    stopping: watch::Sender<bool>,
    /// Whether its connections end with it.
    is_removed: Rc<Cell<bool>>,
    task: AbortHandle,
}

impl Acceptors {
    pub fn new(worker: Rc<Worker>) -> Self {
        Self { worker, running: Vec::new(), tasks: JoinSet::new() }
    }

    pub fn assign(&mut self, Assignment { listeners, limits, timeouts, spool, done }: Assignment) {
        self.worker.configure(limits, timeouts, spool);
        let mut former = std::mem::take(&mut self.running);
        for (address, config, socket) in listeners {
            let acceptor = match former.extract_if(.., |it| it.address == address).next() {
                Some(kept) if kept.handler.0.config.accepts_like(&config) => {
                    kept.handler.0.follow(config);
                    kept
                }
                replaced => {
                    // The backlog is left to its successor.
                    if let Some(replaced) = replaced {
                        replaced.task.abort();
                        finish_connections(&self.worker, address);
                    }
                    self.start(address, config, socket)
                }
            };
            self.running.push(acceptor);
        }
        for removed in former {
            removed.is_removed.set(true);
            removed.stopping.send_replace(true);
        }
        drop(done);
    }

    /// Waits until one of them cannot go on.
    pub async fn failure(&mut self) -> io::Error {
        while let Some(ended) = self.tasks.join_next().await {
            match ended {
                Ok(Err(error)) => return error,
                Err(error) if error.is_panic() => return error.into(),
                _ => {}
            }
        }
        std::future::pending().await
    }

    /// Takes the connections that are already made, and no more.
    pub async fn close(mut self) {
        self.running.iter().for_each(|acceptor| _ = acceptor.stopping.send_replace(true));
        while self.tasks.join_next().await.is_some() {}
    }

    fn start(&mut self, address: SocketAddr, config: Arc<Listener>, socket: ListenSocket) -> Acceptor {
        let handler = Rc::new(RoleHandler(ListenerContext::new(self.worker.clone(), config)));
        let (stopping, worker) = (watch::Sender::new(false), self.worker.clone());
        let accepting = accept_all(handler.clone(), socket, stopping.subscribe());
        let is_removed = Rc::new(Cell::new(false));
        let finishes = is_removed.clone();
        let task = self.tasks.spawn_local(async move {
            accepting.await?;
            if finishes.get() {
                finish_connections(&worker, address);
            }
            Ok(())
        });
        Acceptor { address, handler, stopping, is_removed, task }
    }
}

/// Has the connections to an address answer what has arrived, and close.
fn finish_connections(worker: &Worker, address: SocketAddr) {
    let ip = address.ip().to_canonical();
    for connection in worker.server.connections.all() {
        let local = connection.endpoints.local;
        if local.port() == address.port() && (ip.is_unspecified() || ip == local.ip()) {
            connection.finish();
        }
    }
}
