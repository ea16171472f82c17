//! Follows the registries' feeds. A revocation becomes a live rule, and so reaches the kernel and the fleet.
//!
//! Reading a feed is quick and making rules is not. So it is read ahead, and the vendors take turns at having rules made.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use saip_limits::{Bounds, Lines, Owner, Shares};
use saip_net::registry::Registry;
use saip_net::web;
use saip_policy::{Action, ActionSpec, Target, Verb};
use saip_proto::registry::Event;
use saip_proto::{AgentId, Pattern};
use saip_verify::internal::RegistryConfig;

use super::live_rules::{Change, LiveRules};
use crate::fleet::FleetStore;
use crate::node::Node;
use crate::state::{NewRule, Store};

const PERIOD: Duration = Duration::from_millis(500);
const FEED_TIMEOUT: Duration = Duration::from_secs(3);
/// Past these no rule is made, and a revoked instance is refused by its lookup.
const REVOCATIONS: Bounds = Bounds { total: 1 << 19, each: 1 << 16 };
/// How many rules share one sync, and how many pages are read between two syncs.
const RULES_AT_ONCE: usize = 500;
const PAGES_AT_ONCE: usize = 128;

/// Follows one registry's feed.
pub struct FeedFollower {
    pub config: RegistryConfig,
    pub node: Arc<Node>,
    pub store: Arc<Store>,
    pub rules: Rc<LiveRules>,
    pub fleet: Option<Rc<FleetStore>>,
}

/// What has been read of the feed, and has yet to become rules.
struct Backlog {
    read_to: u64,
    stored_place: u64,
    waiting: Lines<(u64, Pattern)>,
    /// The places of those that are waiting.
    places: BTreeSet<u64>,
    /// The revocations that are rules or are waiting.
    held: Shares,
    has_warned: bool,
}

impl FeedFollower {
    pub async fn run(self) {
        let config = &self.config;
        // Its own connection, which no flood of lookups holds up.
        let registry = Registry { url: config.url.clone(), key: config.key, http: web::client(&config.roots) };
        let (mut backlog, mut is_lost) = (None, false);
        loop {
            let taken = self.take_turn(&registry, &mut backlog).await;
            match (&taken, std::mem::replace(&mut is_lost, taken.is_err())) {
                (Err(error), false) => tracing::warn!(
                    registry = config.url,
                    cause = format!("{error:#}"),
                    "cannot follow a registry's revocations"
                ),
                (Ok(()), true) => tracing::info!(registry = config.url, "following the registry again"),
                _ => {}
            }
            if backlog.as_ref().is_none_or(|backlog| backlog.places.is_empty()) {
                tokio::time::sleep(PERIOD).await;
            }
        }
    }

    /// If rules cannot be made, it leaves no backlog, and the next turn starts from what is stored.
    async fn take_turn(&self, registry: &Registry, kept: &mut Option<Backlog>) -> Result<()> {
        let mut backlog = kept.take().map_or_else(|| self.start_backlog(), Ok)?;
        let read = self.read_ahead(registry, &mut backlog).await;
        let (places, patterns): (Vec<_>, Vec<_>) = (0..RULES_AT_ONCE).map_while(|_| backlog.waiting.pop()).unzip();
        if !patterns.is_empty() {
            self.revoke(patterns).await?;
        }
        places.iter().for_each(|place| _ = backlog.places.remove(place));
        let done_to = backlog.places.first().map_or(backlog.read_to, |first| first - 1);
        if std::mem::replace(&mut backlog.stored_place, done_to) != done_to {
            // A daemon that takes over has this one's cache, and has to read all that has outdated it since.
            let _lock = self.rules.lock().await;
            self.store.set_registry_place(&self.reader(), done_to)?;
        }
        *kept = Some(backlog);
        read
    }

    fn start_backlog(&self) -> Result<Backlog> {
        let (place, mut held) = (self.store.registry_place(&self.reader())?, Shares::new(REVOCATIONS));
        for rule in self.node.settings.load().policy.rules.all().iter().filter(|rule| rule.action == Action::Revoke) {
            held.add(Owner::domain(rule.pattern.fields().vendor), 1);
        }
        let (waiting, places) = (Lines::new(REVOCATIONS.total), BTreeSet::new());
        Ok(Backlog { read_to: place, stored_place: place, waiting, places, held, has_warned: false })
    }

    /// With other `vendors` it starts again, since it may have passed over their events.
    fn reader(&self) -> Vec<u8> {
        [self.config.key.as_bytes(), self.config.vendors.join(" ").as_bytes()].concat()
    }

    async fn read_ahead(&self, registry: &Registry, backlog: &mut Backlog) -> Result<()> {
        for _ in 0..PAGES_AT_ONCE {
            let feed = tokio::time::timeout(FEED_TIMEOUT, registry.feed(backlog.read_to));
            let feed = feed.await.context("it is silent")??;
            let Some((last, _)) = feed.events.last() else { break };
            self.take_names(feed.events.iter().map(|(_, event)| event)).await?;
            for (place, event) in &feed.events {
                if let Event::Changed { id } | Event::Revoked { id } = event {
                    self.node.verification.registries.forget(id);
                }
                if let Event::Revoked { id } = event {
                    self.queue(*place, id, backlog);
                }
            }
            backlog.read_to = *last;
        }
        Ok(())
    }

    async fn take_names(&self, events: impl Iterator<Item = &Event>) -> Result<()> {
        let mut has_new = false;
        for event in events {
            if let Event::Named { short, domain } = event
                && [short, domain].iter().all(|name| AgentId::parse(name).is_ok())
                && !short.contains('.')
                && domain.contains('.')
                && self.config.speaks_for(domain)
            {
                has_new = true;
                if self.store.add_registry_name(short, domain)? > 0 {
                    tracing::info!(short, domain, "a registry has named a vendor");
                }
            }
        }
        if has_new {
            let _lock = self.rules.lock().await;
            self.node.settings.store(self.node.settings.load().with_names(&self.store.registry_names()?).into());
            self.rules.publish_all();
            self.rules.notify_workers().await;
        }
        Ok(())
    }

    fn queue(&self, place: u64, id: &str, backlog: &mut Backlog) {
        let Ok(subject) = AgentId::parse(id).map(AgentId::subject) else { return };
        let (pattern, owner) = (Pattern::from_fields(subject), Owner::domain(subject.vendor));
        if !subject.domain().is_some_and(|domain| self.config.speaks_for(domain)) || self.is_revoked(&pattern) {
            return;
        }
        let fits_fleet = |held| self.fleet.as_ref().is_none_or(|fleet| fleet.room.take_lasting(held));
        if backlog.held.admits(owner, 1) && fits_fleet(backlog.held.held(owner)) {
            backlog.held.add(owner, 1);
            backlog.places.insert(place);
            backlog.waiting.push(owner, (place, pattern));
        } else if !std::mem::replace(&mut backlog.has_warned, true) {
            tracing::warn!(
                registry = self.config.url,
                id,
                "a vendor's revocations have used up its share of the rules"
            );
        }
    }

    fn is_revoked(&self, pattern: &Pattern) -> bool {
        self.node.settings.load().policy.rules.on(pattern).iter().any(|rule| rule.action == Action::Revoke)
    }

    async fn revoke(&self, patterns: Vec<Pattern>) -> Result<()> {
        let _lock = self.rules.lock().await;
        // Another feed, or another node of the fleet, may have been quicker.
        let patterns = BTreeSet::from_iter(patterns.into_iter().filter(|pattern| !self.is_revoked(pattern)));
        let (targets, spec) =
            (Vec::from_iter(patterns.iter().cloned().map(Target::Subject)), ActionSpec::plain(Verb::Revoke));
        self.rules.shared(self.fleet.as_deref()).share_all(&targets, &spec, None).await?;
        let change = |pattern| Change {
            pattern,
            removed: Vec::new(),
            added: Some(NewRule { spellings: std::slice::from_ref(pattern), spec: &spec, expires_ms: None }),
        };
        self.rules.change(&self.node.settings.load_full(), &Vec::from_iter(patterns.iter().map(change)))?;
        self.rules.notify_workers().await;
        for id in patterns {
            tracing::info!(registry = self.config.url, id = id.to_string(), "a registry has revoked an instance");
        }
        Ok(())
    }
}
