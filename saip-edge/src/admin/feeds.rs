//! Follows the registries' feeds. A revocation becomes a live rule, and so reaches the kernel and the fleet.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use foldhash::HashMap;
use saip_limits::registered_domain;
use saip_net::registry::Registry;
use saip_net::web;
use saip_policy::{Action, ActionSpec, Target, Verb};
use saip_proto::registry::Event;
use saip_proto::{AgentId, Pattern};
use saip_verify::internal::RegistryConfig;

use super::live_rules::LiveRules;
use crate::fleet::FleetStore;
use crate::node::Node;
use crate::state::{Durability, NewRule, Store};

const PERIOD: Duration = Duration::from_millis(500);
const FEED_TIMEOUT: Duration = Duration::from_secs(3);
/// Past these no rule is made, and a revoked instance is refused by its lookup.
const MAX_REVOCATIONS: usize = 1 << 19;
const MAX_OF_DOMAIN: usize = 1 << 16;

/// The revocations that are held: by registered domain, and under the empty name all of them.
type Counts = HashMap<String, usize>;

/// Follows one registry's feed.
pub struct FeedFollower {
    pub config: RegistryConfig,
    pub node: Arc<Node>,
    pub store: Arc<Store>,
    pub rules: Rc<LiveRules>,
    pub fleet: Option<Rc<FleetStore>>,
}

impl FeedFollower {
    pub async fn run(self) {
        let config = &self.config;
        // Its own connection, which no flood of lookups holds up.
        let registry = Registry { url: config.url.clone(), key: config.key, http: web::client(&config.roots) };
        let (mut counts, mut is_lost) = (Counts::default(), false);
        self.node
            .settings
            .load()
            .policy
            .rules
            .all()
            .iter()
            .filter(|rule| rule.action == Action::Revoke)
            .for_each(|rule| _ = count(&mut counts, rule.pattern.fields().vendor));
        loop {
            let taken = self.take_page(&registry, &mut counts).await;
            match (&taken, std::mem::replace(&mut is_lost, taken.is_err())) {
                (Err(error), false) => tracing::warn!(
                    registry = config.url,
                    cause = format!("{error:#}"),
                    "cannot follow a registry's revocations"
                ),
                (Ok(_), true) => tracing::info!(registry = config.url, "following the registry again"),
                _ => {}
            }
            if !matches!(taken, Ok(true)) {
                tokio::time::sleep(PERIOD).await;
            }
        }
    }

    /// Says whether it had any events.
    async fn take_page(&self, registry: &Registry, counts: &mut Counts) -> Result<bool> {
        // With other `vendors` it starts again, since it may have passed over their events.
        let reader = [self.config.key.as_bytes(), self.config.vendors.join(" ").as_bytes()].concat();
        let feed = tokio::time::timeout(FEED_TIMEOUT, registry.feed(self.store.registry_place(&reader)?))
            .await
            .context("it is silent")??;
        let Some((last, _)) = feed.events.last() else { return Ok(false) };
        for (_, event) in &feed.events {
            let _lock = self.rules.lock().await;
            match event {
                Event::Changed { id } => self.node.verification.registries.forget(id),
                Event::Revoked { id } => {
                    self.node.verification.registries.forget(id);
                    self.take_revocation(id, counts).await?;
                }
                Event::Named { short, domain } => {
                    let is_valid = [short, domain].iter().all(|name| AgentId::parse(name).is_ok())
                        && !short.contains('.')
                        && domain.contains('.');
                    if is_valid && self.config.speaks_for(domain) && self.store.add_registry_name(short, domain)? > 0 {
                        self.node
                            .settings
                            .store(self.node.settings.load().with_names(&[(short.clone(), domain.clone())]).into());
                        self.rules.publish_all();
                        tracing::info!(short, domain, "a registry has named a vendor");
                    }
                }
            }
            tokio::task::yield_now().await;
        }
        self.rules.notify_workers().await;
        self.store.set_registry_place(&reader, *last).map(|_| true)
    }

    async fn take_revocation(&self, id: &str, counts: &mut Counts) -> Result<()> {
        let subject = AgentId::parse(id)
            .map(AgentId::subject)
            .ok()
            .filter(|subject| subject.domain().is_some_and(|domain| self.config.speaks_for(domain)));
        let (Some(pattern), settings, spec) =
            (subject.map(Pattern::from_fields), self.node.settings.load_full(), ActionSpec::plain(Verb::Revoke))
        else {
            return Ok(());
        };
        if settings.policy.rules.on(&pattern).iter().any(|rule| rule.action == Action::Revoke)
            || !count(counts, pattern.fields().vendor)
        {
            return Ok(());
        }
        self.rules.shared(self.fleet.as_deref()).share(&Target::Subject(pattern.clone()), &spec, None).await?;
        self.rules.change(
            &settings,
            &pattern,
            |_| false,
            Some(NewRule { spellings: std::slice::from_ref(&pattern), spec: &spec, expires_ms: None }),
            Durability::Now,
        )?;
        tracing::info!(registry = self.config.url, id, "a registry has revoked an instance");
        Ok(())
    }
}

/// Counts one more, if there is room.
fn count(counts: &mut Counts, vendor: &str) -> bool {
    let limits = [("", MAX_REVOCATIONS), (registered_domain(vendor), MAX_OF_DOMAIN)];
    let has_room = limits.iter().all(|(name, most)| counts.get(*name) < Some(most));
    limits.iter().filter(|_| has_room).for_each(|(name, _)| *counts.entry((*name).into()).or_default() += 1);
    has_room
}
