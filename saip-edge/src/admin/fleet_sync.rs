//! Keeps this node's live rules and scores equal to the fleet's.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use saip_limits::clock::Now;
use saip_policy::{Access, ActionSpec, Mode, NetworkRule, Origin, Rule, Score, Selector, SelectorRule, Target, Verb};
use saip_proto::{Pattern, Subject};

use super::live_rules::LiveRules;
use super::rule_row::{self, RuleRow, row_name};
use super::selectors::unstored;
use crate::config::respelled;
use crate::fleet::{Changes, Cursor, Down, FleetStore, Row, SCORE};
use crate::node::Node;
use crate::state::{NewRule, Store};

const PERIOD: Duration = Duration::from_millis(200);
/// In this many periods the whole table is read once, which also clears away what has ended.
const PERIODS_BETWEEN_SWEEPS: u32 = 3000;

pub struct FleetSync {
    pub node: Arc<Node>,
    pub store: Arc<Store>,
    pub rules: Rc<LiveRules>,
    pub fleet: Rc<FleetStore>,
}

impl FleetSync {
    /// Catches up if the store is there, and follows it from then on.
    pub async fn start(self) {
        self.fleet.link.first_attempt().await;
        tokio::task::spawn_local(self.fleet.link.clone().warn_of_eviction());
        let (mut cursor, mut fault) = (Cursor::default(), String::new());
        self.follow(&mut cursor, false, &mut fault).await;
        tokio::task::spawn_local(async move {
            for round in (1..=PERIODS_BETWEEN_SWEEPS).cycle() {
                tokio::time::sleep(PERIOD).await;
                self.follow(&mut cursor, round == PERIODS_BETWEEN_SWEEPS, &mut fault).await;
            }
        });
    }

    /// `fault` is the last error, which is not logged again.
    async fn follow(&self, cursor: &mut Cursor, sweeps: bool, fault: &mut String) {
        let _lock = self.rules.lock().await;
        match self.catch_up(cursor, sweeps).await {
            Ok(next) => (*cursor, *fault) = (next, String::new()),
            // The link has said so.
            Err(error) if error.is::<Down>() => {}
            Err(error) if std::mem::replace(fault, error.to_string()) == *fault => {}
            Err(error) => tracing::error!("cannot follow the fleet's rules: {error:#}"),
        }
    }

    async fn catch_up(&self, cursor: &Cursor, sweeps: bool) -> Result<Cursor> {
        let (changes, next) = self.fleet.table.changes(cursor).await?;
        let rows = match changes {
            Changes::LaterFormat(version) => bail!("its store has format version {version}; use a later saip-edge"),
            Changes::Rows(rows) if !sweeps => rows,
            _ => self.all_differences(cursor, &next).await?,
        };
        let mut has_changed = false;
        for Row { name, value } in &rows {
            has_changed |= self.apply(name, value).with_context(|| format!("the row {name:?}"))?;
        }
        if has_changed {
            self.node.ledgers.write()?;
            self.rules.notify_workers().await;
        }
        Ok(next)
    }

    /// Every row of the store, and an empty one for each that only this node has.
    async fn all_differences(&self, before: &Cursor, now: &Cursor) -> Result<Vec<Row>> {
        let mut rows = self.own_rows()?;
        if self.store.fleet_epoch()?.as_ref() != Some(&now.epoch) {
            if !before.epoch.is_empty() {
                tracing::warn!(
                    "the fleet's store has lost its data; this node puts its rules and scores back, and refuses earlier signatures"
                );
                self.fleet.link.health.lost_up_to.fetch_max(Now::read().unix(), Relaxed);
            }
            for (name, value) in &rows {
                self.fleet.table.put_row(name, value, Some("")).await?;
            }
            self.store.set_fleet_epoch(&now.epoch)?;
        }
        rows.values_mut().for_each(String::clear);
        for Row { name, value } in self.fleet.table.all_rows().await? {
            if has_ended(&name, &value) {
                self.fleet.table.put_row(&name, "", Some(&value)).await?;
            } else {
                rows.insert(name, value);
            }
        }
        Ok(rows.into_iter().map(|(name, value)| Row { name, value }).collect())
    }

    fn own_rows(&self) -> Result<BTreeMap<String, String>> {
        let subjects =
            self.store.rules()?.into_iter().map(|rule| (rule.spec(), rule.expires_ms(), Target::Subject(rule.pattern)));
        let networks = self
            .store
            .network_rules()?
            .into_iter()
            .map(|rule| (rule.access.spec(), rule.expires_ms, Target::Network(rule.network)));
        let selectors = self.store.selector_rules()?.into_iter();
        let selectors = selectors.map(|rule| (rule.spec(), rule.origin.expires_ms(), Target::Selector(rule.selector)));
        let rules = subjects.chain(networks).chain(selectors).map(|(spec, expires_ms, target)| {
            Ok((row_name(&target, spec.action, spec.mode), serde_json::to_string(&RuleRow { spec, expires_ms })?))
        });
        let scores = self.node.ledgers.scores.select(|_, _| true).into_iter();
        rules.chain(scores.map(|(name, score)| Ok(([SCORE, &name].concat(), serde_json::to_string(&score)?)))).collect()
    }

    /// Says whether anything has changed. A row that this release cannot read is passed over.
    fn apply(&self, name: &str, value: &str) -> Result<bool> {
        if let Some(name) = name.strip_prefix(SCORE) {
            let (scores, new) = (&self.node.ledgers.scores, serde_json::from_str::<Score>(value).ok());
            let old = scores.get(name);
            match &new {
                Some(new) => drop(scores.change(name, |score| score.clone_from(new))),
                None => scores.remove_if(name, |_| true),
            }
            if new.as_ref().map(Score::penalty) < old.as_ref().map(Score::penalty) {
                self.rules.withdraw_sanctions();
            }
            return Ok(old != new);
        }
        let is_in_force = |row: &RuleRow| row.expires_ms.is_none_or(|end| Now::read().unix_ms < end);
        let (settings, new) = (self.node.settings.load(), serde_json::from_str(value).ok().filter(is_in_force));
        let is_of_kind = |spec: &ActionSpec, kind: &str| rule_row::kind(spec.action, spec.mode) == kind;
        let is_new = |held: Option<RuleRow>| held != new;
        let has_changed = match name.split(' ').collect::<Vec<_>>()[..] {
            ["rule", kind, vendor, type_, instance] => {
                let spellings = [Pattern::from_fields(Subject { vendor, kind: type_, instance })];
                let pattern = settings.verify.vendors.resolve_pattern(&spellings[0]);
                let is_this = |rule: &Rule| {
                    rule.origin != Origin::File && rule.stored_vendor() == vendor && is_of_kind(&rule.spec(), kind)
                };
                let held = settings.policy.rules.on(&pattern).into_iter().find(|rule| is_this(rule));
                let added = new.as_ref().filter(|row| row.spec.check().is_ok()).map(|row| NewRule {
                    spellings: &spellings,
                    spec: &row.spec,
                    expires_ms: row.expires_ms,
                });
                is_new(held.map(|rule| RuleRow { spec: rule.spec(), expires_ms: rule.expires_ms() }))
                    && self.rules.change(&settings, &pattern, is_this, added).map(|_| true)?
            }
            ["rule", kind, selector] if let Some(selector) = selector_in_row(kind, selector) => {
                let is_this = |rule: &SelectorRule| {
                    rule.origin != Origin::File && rule.selector == selector && is_of_kind(&rule.spec(), kind)
                };
                let held = self.node.selectors.load().all().iter().find(|rule| is_this(rule)).cloned();
                let rule = |row: &RuleRow| {
                    let selector = respelled(selector.clone(), &settings.verify.crawlers);
                    SelectorRule::from_spec(selector, &row.spec, unstored(row.expires_ms)).ok()
                };
                is_new(held.map(|rule| RuleRow { spec: rule.spec(), expires_ms: rule.origin.expires_ms() }))
                    && self.rules.selectors().change(is_this, new.as_ref().and_then(rule)).map(|_| true)?
            }
            ["rule", kind, network] if let Ok(network) = network.parse() => {
                let is_this = |rule: &NetworkRule| {
                    rule.is_live && rule.network == network && is_of_kind(&rule.access.spec(), kind)
                };
                let held = self.node.networks.load().all().find(is_this);
                let rule = |row: &RuleRow| {
                    Some(NetworkRule {
                        network,
                        access: Access::of(&row.spec).ok()?,
                        is_live: true,
                        expires_ms: row.expires_ms,
                    })
                };
                is_new(held.map(|rule| RuleRow { spec: rule.access.spec(), expires_ms: rule.expires_ms }))
                    && self.rules.networks().change(is_this, new.as_ref().and_then(rule)).map(|_| true)?
            }
            _ => false,
        };
        if has_changed {
            tracing::info!(row = name, value, "the fleet has changed a rule");
        }
        Ok(has_changed)
    }
}

/// A network is a selector only in the row of a throttle.
fn selector_in_row(kind: &str, word: &str) -> Option<Selector> {
    let is_throttle = kind.starts_with(&rule_row::kind(Verb::Throttle, Mode::Enforce));
    Selector::from_stored(word).filter(|selector| is_throttle || !matches!(selector, Selector::Network(_)))
}

/// A day after its end, in case this node's clock is wrong.
fn has_ended(name: &str, value: &str) -> bool {
    let day_ago = Now::read().unix().saturating_sub(86_400);
    match name.starts_with(SCORE) {
        true => serde_json::from_str::<Score>(value).is_ok_and(|mut score| {
            score.decay(day_ago);
            score.points() == 0
        }),
        false => serde_json::from_str::<RuleRow>(value)
            .is_ok_and(|row| row.expires_ms.is_some_and(|end| end / 1000 < day_ago)),
    }
}
