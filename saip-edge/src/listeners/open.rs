//! The listeners that are open. A reload changes them, and hands the workers what they are to serve.

use std::cell::{Cell, RefCell};
use std::io::ErrorKind;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, ensure};
use futures_util::future::join_all;
use saip_proxy::{BoundSockets, ListenSocket};
use tokio::sync::{mpsc, oneshot};

use super::acceptors::Assignment;
use super::notice::WORKER_TIMEOUT;
use super::spool::Spool;
use crate::config::{Config, FixedSettings, Limits, Listener, PendingChanges, Remedy, Timeouts};
use crate::descriptors::worker_limits;
use crate::node::Node;

pub struct OpenListeners {
    node: Arc<Node>,
    workers: Vec<mpsc::UnboundedSender<Assignment>>,
    open: RefCell<Vec<OpenListener>>,
    spool: RefCell<Arc<Spool>>,
    timeouts: Cell<Timeouts>,
    is_closed: Cell<bool>,
}

#[derive(Clone)]
pub struct OpenListener {
    pub config: Arc<Listener>,
    pub sockets: Rc<BoundSockets>,
}

/// A change for which all that can fail has been done. Dropping it undoes that.
pub struct ListenerChange {
    /// With the sockets of each worker.
    listeners: Vec<(OpenListener, Vec<Vec<ListenSocket>>)>,
    limits: Limits,
    timeouts: Timeouts,
    /// The parts of it that only a new process can make.
    pub left: PendingChanges,
}

impl ListenerChange {
    pub fn without_listeners(&self) -> Self {
        Self { listeners: Vec::new(), left: PendingChanges::default(), ..*self }
    }
}

impl OpenListeners {
    /// None is open yet. It also gives where each worker gets its assignments.
    pub fn new(node: Arc<Node>, config: &Config) -> (Self, Vec<mpsc::UnboundedReceiver<Assignment>>) {
        let (workers, receivers) = (0..config.workers).map(|_| mpsc::unbounded_channel()).unzip();
        let spool = Arc::new(Spool::new(config.state_dir.clone(), &config.limits)).into();
        let (open, is_closed) = Default::default();
        (Self { node, workers, open, spool, timeouts: config.timeouts.into(), is_closed }, receivers)
    }

    pub fn all(&self) -> Vec<OpenListener> {
        self.open.borrow().clone()
    }

    pub fn timeouts(&self) -> Timeouts {
        self.timeouts.get()
    }

    /// `bound` has the sockets of each of the configuration's listeners.
    pub fn prepare_first(&self, config: &Config, bound: Vec<BoundSockets>) -> Result<ListenerChange> {
        let open = |(config, sockets)| OpenListener { config, sockets: Rc::new(sockets) };
        self.change_to(
            config.listeners.iter().cloned().zip(bound).map(open).collect(),
            config,
            PendingChanges::default(),
        )
    }

    /// Binds the addresses that are new.
    pub fn prepare(&self, config: &Config, fixed: &FixedSettings) -> Result<ListenerChange> {
        ensure!(!self.is_closed.get(), "the daemon is stopping");
        let (mut former, mut listeners, mut left) = (self.all(), Vec::new(), PendingChanges::default());
        for wanted in &config.listeners {
            let (address, port) = (wanted.address, wanted.address.port());
            let is_own_port = || self.open.borrow().iter().any(|open| open.sockets.address.port() == port);
            let is_left_by_page = || fixed.has_page_at(address) && !FixedSettings::of(config).has_page_at(address);
            let sockets = match former.extract_if(.., |open| open.config.address == address).next() {
                Some(open) => Ok(open.sockets),
                None => BoundSockets::new(address, self.workers.len(), config.has_ipv4_on(port)).map(Rc::new),
            };
            match sockets {
                Ok(sockets) => listeners.push(OpenListener { config: wanted.clone(), sockets }),
                Err(error) if error.kind() == ErrorKind::AddrInUse && is_left_by_page() => {
                    left.add(format!("[[listen]] on {address}"), Remedy::Restart);
                }
                Err(error)
                    if error.kind() == ErrorKind::PermissionDenied
                        || (error.kind() == ErrorKind::AddrInUse && is_own_port()) =>
                {
                    left.add(format!("[[listen]] on {address}"), Remedy::TakeOver);
                }
                Err(error) => return Err(error.into()),
            }
        }
        // One that has been moved serves on until its new address can. The service manager's would stay open unserved.
        let has_unbound = !left.names.is_empty();
        for kept in former.into_iter().filter(|open| has_unbound || open.sockets.is_inherited) {
            let remedy = if kept.sockets.is_inherited { Remedy::Restart } else { Remedy::TakeOver };
            left.add(format!("[[listen]] on {}", kept.config.address), remedy);
            listeners.push(kept);
        }
        self.change_to(listeners, config, left)
    }

    /// The result is ready once the workers have acted on it.
    pub fn apply(&self, ListenerChange { mut listeners, limits, timeouts, .. }: ListenerChange) -> impl Future + use<> {
        if let Some(kernel) = &self.node.kernel {
            kernel.set_listeners(&Vec::from_iter(listeners.iter().map(|(open, _)| (&*open.config, &*open.sockets))));
        }
        listeners
            .iter()
            .flat_map(|(open, _)| &open.config.settings.tls)
            .for_each(|tls| tls.draw_on(&self.node.certificates));
        listeners.retain(|(open, _)| open.sockets.listen().inspect_err(|error| tracing::error!("{error}")).is_ok());
        self.open.replace(listeners.iter().map(|(open, _)| open.clone()).collect());
        self.timeouts.set(timeouts);
        let spool = self.spool.borrow().under(&limits);
        self.spool.replace(spool.clone());
        let assign = |worker: &mpsc::UnboundedSender<Assignment>| {
            let own = listeners.iter_mut().flat_map(|(open, copies)| {
                copies.pop().into_iter().flatten().map(|socket| (open.sockets.address, open.config.clone(), socket))
            });
            let (done, is_done) = oneshot::channel();
            // A worker that has ended stops the daemon.
            let _ = worker.send(Assignment { listeners: own.collect(), limits, timeouts, spool: spool.clone(), done });
            is_done
        };
        tokio::time::timeout(WORKER_TIMEOUT, join_all(self.workers.iter().map(assign)))
    }

    /// Each socket closes once its worker has stopped accepting too.
    pub fn close(&self) {
        self.is_closed.set(true);
        self.open.take();
    }

    fn change_to(&self, listeners: Vec<OpenListener>, config: &Config, left: PendingChanges) -> Result<ListenerChange> {
        let copied =
            listeners.into_iter().map(|open| open.sockets.copies(self.workers.len()).map(|copies| (open, copies)));
        let (limits, timeouts) = (worker_limits(config, self.workers.len()), config.timeouts);
        Ok(ListenerChange { listeners: copied.collect::<Result<_, _>>()?, limits, timeouts, left })
    }
}
