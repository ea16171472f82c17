//! The new daemon's side of a take-over.

use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use saip_limits::clock::Now;
use saip_proxy::BoundSockets;
use serde::Serialize;
use tokio::net::UnixStream;

use super::channel::Channel;
use super::messages::{Changes, Offer, OfferedListener, Reply, Step, Summary, VERSION, explain, own_cgroup};
use crate::admin::protocol::Command;
use crate::admin::{self, AdminSocket, Control};
use crate::config::{self, Config};
use crate::kernel::HeldHook;
use crate::rulebook::Rulebook;
use crate::state::Store;

const PATIENCE: Duration = Duration::from_secs(60);

/// The daemon that is being replaced. It carries on if this is dropped.
pub struct Predecessor {
    channel: Channel,
    admin_socket: OwnedFd,
    summary: Summary,
}

/// Copies of what it has open. It goes on using them for now.
#[derive(Default)]
pub struct Inheritance {
    pub store: Option<Store>,
    pub listeners: Vec<HeldListener>,
    pub pages: Vec<HeldPage>,
    pub hooks: Vec<HeldHook>,
}

/// Each of these has the address that the configuration gives it.
pub type HeldListener = (SocketAddr, BoundSockets);
pub type HeldPage = (SocketAddr, TcpListener);

impl Predecessor {
    /// `None` if no daemon is running.
    pub async fn find(config: &Config) -> Result<Option<(Self, Inheritance)>> {
        let Some(stream) = admin::connect_as_same_user(&config.admin_socket)? else {
            tracing::info!(
                "no daemon answers on {}, so there is none to take over from",
                config.admin_socket.display()
            );
            return Ok(None);
        };
        stream.set_nonblocking(true)?;
        let mut channel = Channel::new(UnixStream::from_std(stream)?);
        let Reply::Version(VERSION) = ask(&mut channel, &Command::TakeOver).await.map_err(explain)? else {
            bail!("the running daemon is of a later release, which this one cannot take over from; restart it");
        };
        let Reply::Offer(offer) = ask(&mut channel, &Step::Inherit { cgroup: own_cgroup() }).await? else {
            bail!("the running daemon has answered another question");
        };
        let (admin_socket, summary) = (channel.take(offer.admin_socket)?, offer.summary);
        let inheritance = inherit(offer, &mut channel, &config.state_dir)?;
        Ok(Some((Self { channel, admin_socket, summary }, inheritance)))
    }

    /// Brings this daemon up to date, and makes it the one that keeps the state. Nothing serves new connections from then on,
    /// so the caller has to be ready.
    pub async fn replace(mut self, control: &Control, config: &Config) -> Result<AdminSocket> {
        let (Control { node, rules, .. }, own, other) = (control, Summary::of(control), self.summary);
        let (nonces, store) = (&node.verification.nonces, &node.ledgers.store);
        ensure!(
            own.journal == other.journal,
            "the running daemon's nonce journal is not on disk, so it cannot hand over; mend the disk, or restart it"
        );
        ensure!(
            !own.is_store_down || other.is_store_down,
            "the fleet's store does not answer, so a take-over would refuse signatures that are now served; check [fleet]"
        );
        if own.dns_version == other.dns_version
            && let Reply::Names(names) = ask(&mut self.channel, &Step::Names).await?
        {
            node.verification.dns.adopt(names);
        }
        // The first round takes the bulk, so that the second keeps nobody waiting.
        nonces.catch_up(Now::read().unix())?;
        let Changes { rows, rules_version, .. } = self.changes(Step::Hold).await?;
        node.ledgers.adopt(rows);
        if let Reply::Ids(ids) = ask(&mut self.channel, &Step::Ids).await? {
            node.verification.registries.adopt(ids);
        }
        if config.has_changed_on_disk() {
            // The other daemon may have reloaded it. This one does that in full once it serves.
            node.follow(Rulebook::read(&config::load(&config.files[0])?, store)?);
            rules.publish_all();
        }
        if rules_version != store.rules_version() {
            node.follow_stored_rules()?;
            rules.publish_all();
            store.set_rules_version(rules_version);
        }
        nonces.catch_up(Now::read().unix())?;
        // This is the last chance for a signal to call it off.
        tokio::task::yield_now().await;

        let Changes { rows, auth_answers, .. } = self.changes(Step::Release).await?;
        node.ledgers.adopt(rows);
        for answer in auth_answers {
            control.process.auth_cache.adopt(answer).await;
        }
        nonces.take_over(Now::read().unix())?;
        node.verification.first_use.catch_up()?;
        store.set_writer(true)?;
        node.kernel.iter().for_each(|kernel| kernel.claim_hooks());
        AdminSocket::adopt(self.admin_socket, &config.admin_socket)
    }

    async fn changes(&mut self, step: Step) -> Result<Changes> {
        match ask(&mut self.channel, &step).await? {
            Reply::Changes(changes) => Ok(changes),
            _ => bail!("the running daemon has answered another question"),
        }
    }
}

async fn ask(channel: &mut Channel, message: &impl Serialize) -> Result<Reply> {
    channel.send(message).await?;
    match channel.receive(PATIENCE).await? {
        Reply::Error(cause) => Err(anyhow!(cause)),
        reply => Ok(reply),
    }
}

fn inherit(offer: Offer, channel: &mut Channel, state_dir: &Path) -> Result<Inheritance> {
    let store = Store::join(state_dir, channel.take(offer.lock)?, offer.rules_version)?;
    let mut inheritance = Inheritance { store: Some(store), ..Inheritance::default() };
    for OfferedListener { wanted, address, is_inherited, sockets } in offer.listeners {
        let sockets = sockets.into_iter().map(|socket| channel.take(socket).map(Into::into)).collect::<Result<_>>()?;
        inheritance.listeners.push((wanted, BoundSockets { address, sockets, is_inherited }));
    }
    for (address, socket) in offer.pages {
        inheritance.pages.push((address, channel.take(socket)?.into()));
    }
    for (hook, link) in offer.hooks {
        inheritance.hooks.push((hook, channel.take(link)?));
    }
    Ok(inheritance)
}
