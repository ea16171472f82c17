//! Changes the rules while the daemon runs. A change is stored, then made in the daemon, then in the
//! kernel, and only then acknowledged.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result};
use saip_limits::clock::Now;
use saip_policy::{Origin, Rule};
use saip_proto::Pattern;
use saip_verify::internal::Vendors;
use tokio::sync::{Mutex, MutexGuard};

use super::fleet_rules::FleetRules;
use super::networks::NetworkControl;
use super::selectors::SelectorControl;
use crate::fleet::FleetStore;
use crate::listeners::Notifier;
use crate::node::Node;
use crate::snapshot::Snapshot;
use crate::state::{NewRule, Store};

/// This node's live rules. Commands, the fleet, the registries' feeds and reloads all change them through it.
pub struct LiveRules {
    node: Arc<Node>,
    store: Arc<Store>,
    workers: Notifier,
    changing: Mutex<()>,
    /// When a live rule on each pattern ends, in Unix milliseconds.
    expiries: RefCell<BTreeSet<(u64, Pattern)>>,
}

/// What is to become of the live rules on one pattern.
pub(super) struct Change<'a> {
    pub pattern: &'a Pattern,
    pub removed: Vec<Arc<Rule>>,
    pub added: Option<NewRule<'a>>,
}

impl<'a> Change<'a> {
    /// One that removes the live rules which `is_unwanted` picks.
    pub fn new(
        settings: &Snapshot,
        pattern: &'a Pattern,
        is_unwanted: impl Fn(&Rule) -> bool,
        added: Option<NewRule<'a>>,
    ) -> Self {
        let mut removed = settings.policy.rules.on(pattern);
        removed.retain(|rule| rule.origin != Origin::File && is_unwanted(rule));
        Self { pattern, removed, added }
    }
}

impl LiveRules {
    /// Publishes the rules that the node has started with.
    pub fn new(node: Arc<Node>, store: Arc<Store>, workers: Notifier) -> Self {
        let rules = Self { node, store, workers, changing: Mutex::default(), expiries: RefCell::default() };
        rules.publish_all();
        rules
    }

    /// Held for each change, so that one from the fleet never comes between a command's two halves.
    pub async fn lock(&self) -> MutexGuard<'_, ()> {
        self.changing.lock().await
    }

    /// Returns when the open connections are under the new rules.
    pub async fn notify_workers(&self) {
        self.workers.rules_changed().await;
    }

    /// Clears away the live rules that have ended. They had no effect from that moment.
    pub fn expire(&self, now: Now) -> Result<()> {
        let Ok(_lock) = self.changing.try_lock() else { return Ok(()) };
        let settings = self.node.settings.load();
        let due: Vec<_> = self
            .expiries
            .borrow()
            .iter()
            .take_while(|(expires, _)| *expires <= now.unix_ms)
            .take(1000)
            .cloned()
            .collect();
        let ended = |pattern| Change::new(&settings, pattern, |rule| !rule.is_in_force(now), None);
        self.change(&settings, &Vec::from_iter(due.iter().map(|(_, pattern)| ended(pattern))))?;
        due.iter().for_each(|expiry| _ = self.expiries.borrow_mut().remove(expiry));
        self.selectors().expire(now)?;
        self.networks().expire(now)
    }

    pub(super) fn selectors(&self) -> SelectorControl<'_> {
        SelectorControl { node: &self.node, store: &self.store }
    }

    pub(super) fn shared<'a>(&'a self, fleet: Option<&'a FleetStore>) -> FleetRules<'a> {
        FleetRules { fleet, store: &self.store }
    }

    pub(super) fn networks(&self) -> NetworkControl<'_> {
        NetworkControl { node: &self.node, store: &self.store }
    }

    /// Takes back what was published of sanctions and rates, which may no longer hold.
    pub(super) fn withdraw_sanctions(&self) {
        self.node.throttled.reset(|id| self.node.withdraw_throttle(id));
        self.node.lift_shut_outs_under_rules();
    }

    /// Makes all the changes or none, with one sync.
    pub(super) fn change(&self, settings: &Snapshot, changes: &[Change<'_>]) -> Result<()> {
        let row = |rule: &Arc<Rule>| if let Origin::Live { row, .. } = rule.origin { Some(row) } else { None };
        let removed = Vec::from_iter(changes.iter().flat_map(|change| &change.removed).filter_map(row));
        let added = Vec::from_iter(changes.iter().filter_map(|change| change.added));
        if removed.is_empty() && added.is_empty() {
            return Ok(());
        }
        let stored = self.store.change_rules(&removed, &added);
        let mut new_rows = stored.context("nothing has changed, because it could not be stored")?.into_iter();
        let (rules, vendors, mut only_refuses) = (&settings.policy.rules, &settings.verify.vendors, true);
        for Change { pattern, removed, added } in changes {
            let new = added.map_or_else(Vec::new, |added| as_stored(added, &mut new_rows, vendors));
            // The spellings of a rule all have the same action and the same end.
            only_refuses &= new.first().is_some_and(Rule::refuses);
            if let Some(expires_ms) = new.first().and_then(Rule::expires_ms) {
                self.expiries.borrow_mut().insert((expires_ms, (*pattern).clone()));
            }
            rules.edit(pattern, |rules| {
                rules.retain(|rule| !removed.iter().any(|old| Arc::ptr_eq(old, rule)));
                rules.extend(new.into_iter().map(Arc::new));
            });
        }
        self.node.throttled.reset(|id| self.node.withdraw_throttle(id));
        if !only_refuses {
            self.node.lift_shut_outs_under_rules();
        }
        if let Some(kernel) = &self.node.kernel {
            kernel.sync_patterns(changes.iter().map(|change| change.pattern), rules, vendors, Now::read());
        }
        Ok(())
    }

    pub fn publish_all(&self) {
        let settings = self.node.settings.load();
        self.expiries.replace(
            settings
                .policy
                .rules
                .all()
                .iter()
                .filter_map(|rule| Some((rule.expires_ms()?, rule.pattern.clone())))
                .collect(),
        );
        self.withdraw_sanctions();
        if !settings.policy.mode.is_enforced() {
            self.node.lift_shut_outs(|_, _| true);
        }
        self.publish_search_ranges();
        if let Some(kernel) = &self.node.kernel {
            kernel.sync_all(&settings.policy.rules, &settings.verify.vendors, Now::read());
            kernel.set_enforcing(settings.policy.mode.is_enforced());
        }
    }

    pub fn publish_search_ranges(&self) {
        self.networks().publish_with_search_ranges();
    }
}

/// One rule for each spelling, with the database row that holds it.
fn as_stored(added: NewRule<'_>, rows: impl Iterator<Item = i64>, vendors: &Vendors) -> Vec<Rule> {
    let rule = |spelling: &Pattern, row| {
        let origin = Origin::Live { row, expires_ms: added.expires_ms };
        Some(Rule::from_spec(spelling.clone(), added.spec, origin).ok()?.resolved(vendors))
    };
    added.spellings.iter().zip(rows).filter_map(|(spelling, row)| rule(spelling, row)).collect()
}
