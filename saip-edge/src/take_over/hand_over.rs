//! The old daemon's side of a take-over.

use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use sd_notify::NotifyState;
use tokio::sync::{mpsc, watch};
use tokio::task::{spawn_blocking, spawn_local};

use super::channel::Channel;
use super::messages::{Changes, Offer, OfferedListener, Reply, Step, Summary, VERSION, own_cgroup};
use super::predecessor::HeldPage;
use super::relay;
use crate::admin::{Control, TakeOverRequest};
use crate::service_manager;
use crate::successor::{Query, Rows, Successor};

/// For the new daemon to read the state and load its programs.
const START_TIME: Duration = Duration::from_mins(5);
/// For each of its other steps. Commands wait during those after `Hold`.
const STEP_TIME: Duration = Duration::from_secs(10);
const REVIEW_PERIOD: Duration = Duration::from_millis(200);

pub struct HandOver {
    pub control: Rc<Control>,
    pub admin_socket: PathBuf,
    pub pages: Vec<HeldPage>,
    pub is_done: watch::Sender<bool>,
}

impl HandOver {
    /// Deals with one daemon at a time, and returns once one has taken over.
    pub async fn run(self, mut take_overs: mpsc::UnboundedReceiver<TakeOverRequest>) {
        loop {
            let Some(TakeOverRequest { stream, listener }) = take_overs.recv().await else {
                return std::future::pending().await;
            };
            let mut channel = Channel::new(stream);
            let dealt = tokio::select! {
                dealt = self.deal(&mut channel, listener) => dealt,
                never = refuse_all(&mut take_overs) => never,
            };
            self.control.node.ledgers.set_followed(false);
            let Err(error) = dealt else { return };
            tracing::warn!("a new daemon has not taken over, so this one carries on: {error:#}");
            // It may be gone.
            let _ = channel.send(&Reply::Error(format!("{error:#}"))).await;
        }
    }

    /// After an error nothing has changed.
    async fn deal(&self, channel: &mut Channel, admin_socket: OwnedFd) -> Result<()> {
        let (node, rules) = (&self.control.node, &self.control.rules);
        channel.send(&Reply::Version(VERSION)).await?;
        let Step::Inherit { cgroup } = channel.receive(STEP_TIME).await? else { bail!("it has left out a step") };
        ensure!(
            !service_manager::is_there() || cgroup == own_cgroup(),
            "the running daemon is a service, and its successor has to start inside that; use `systemctl reload saip-edge`"
        );
        node.ledgers.set_followed(true);
        let offer = self.offer(channel, admin_socket)?;
        channel.send(&Reply::Offer(offer)).await?;

        let mut step: Step = channel.receive(START_TIME).await?;
        if step == Step::Names {
            let dns = node.verification.dns.clone();
            channel.send(&Reply::Names(spawn_blocking(move || dns.proven_names()).await?)).await?;
            step = channel.receive(START_TIME).await?;
        }
        ensure!(step == Step::Hold, "it has left out a step");
        let lock = rules.lock().await;
        channel.send(&Reply::Changes(self.changes(node.ledgers.take_untold()))).await?;

        step = channel.receive(STEP_TIME).await?;
        if step == Step::Ids {
            let registries = node.verification.registries.clone();
            channel.send(&Reply::Ids(spawn_blocking(move || registries.proven_ids()).await?)).await?;
            step = channel.receive(STEP_TIME).await?;
        }
        ensure!(step == Step::Release, "it has left out a step");
        ensure!(!channel.is_closed(), "the other daemon has gone");
        let last = self.release(channel.peer())?;
        // The rules are the successor's to change.
        std::mem::forget(lock);
        if let Err(error) = channel.send(&Reply::Changes(last)).await {
            tracing::error!("the new daemon has failed at the last moment: {error:#}");
        }
        Ok(())
    }

    fn offer(&self, channel: &mut Channel, admin_socket: OwnedFd) -> Result<Offer> {
        let node = &self.control.node;
        let mut offer = Offer {
            lock: channel.enclose(node.ledgers.store.copy_lock()?)?,
            admin_socket: channel.enclose(admin_socket)?,
            listeners: Vec::new(),
            pages: Vec::new(),
            hooks: Vec::new(),
            summary: Summary::of(&self.control),
            rules_version: node.ledgers.store.rules_version(),
        };
        for open in self.control.process.listeners.all() {
            let sockets =
                open.sockets.sockets.iter().map(|socket| channel.enclose(socket)).collect::<Result<_, _>>()?;
            let (wanted, address, is_inherited) =
                (open.config.address, open.sockets.address, open.sockets.is_inherited);
            offer.listeners.push(OfferedListener { wanted, address, is_inherited, sockets });
        }
        for (address, socket) in &self.pages {
            offer.pages.push((*address, channel.enclose(socket)?));
        }
        for (hook, link) in node.kernel.as_ref().map(|kernel| kernel.copy_hooks()).transpose()?.unwrap_or_default() {
            offer.hooks.push((hook, channel.enclose(link)?));
        }
        Ok(offer)
    }

    /// The one moment at which the state changes hands. Gives the last changes.
    fn release(&self, successor_id: Option<u32>) -> Result<Changes> {
        let node = &self.control.node;
        let successor = relay::start(node.clone(), self.admin_socket.clone(), self.control.reloader.rules_version())?;
        // This may wait for the disk, and no request does until it has.
        node.verification.nonces.hand_over(Arc::new(successor.clone()));
        let rows = node.ledgers.hand_over(successor.clone());
        let auth_answers = self.control.process.auth_cache.hand_over(successor.clone());
        spawn_local(review_connections(self.control.clone(), successor));
        node.ledgers.store.release_lock();
        if let Some(kernel) = &node.kernel {
            kernel.set_enforcing(false);
            kernel.release_hooks();
        }
        self.is_done.send_replace(true);
        successor_id.into_iter().for_each(|id| service_manager::notify(NotifyState::MainPid(id)));
        tracing::info!(successor = successor_id, "a new daemon has taken over");
        Ok(Changes { auth_answers, ..self.changes(rows) })
    }

    fn changes(&self, rows: Rows) -> Changes {
        let rules_version = self.control.node.ledgers.store.rules_version();
        Changes { rows, rules_version, auth_answers: Vec::new() }
    }
}

/// A block on an address also ends the connections that make no further request, such as WebSockets.
async fn review_connections(control: Rc<Control>, successor: Successor) {
    let mut reviewed = control.node.networks.load_full();
    loop {
        tokio::time::sleep(REVIEW_PERIOD).await;
        // A failure has been logged.
        let _ = successor.ask::<()>(Query::Rules).await;
        if !Arc::ptr_eq(&std::mem::replace(&mut reviewed, control.node.networks.load_full()), &reviewed) {
            control.rules.notify_workers().await;
        }
    }
}

async fn refuse_all<T>(take_overs: &mut mpsc::UnboundedReceiver<TakeOverRequest>) -> T {
    while let Some(TakeOverRequest { stream, .. }) = take_overs.recv().await {
        // It may be gone.
        let _ = Channel::new(stream).send(&Reply::Error("another daemon is taking over just now".into())).await;
    }
    std::future::pending().await
}
