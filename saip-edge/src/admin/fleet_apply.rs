//! This node's live rules and scores, seen and changed as rows of the fleet's table.

use std::collections::BTreeMap;

use anyhow::Result;
use saip_limits::clock::Now;
use saip_policy::{Access, ActionSpec, Mode, NetworkRule, Origin, Rule, Score, Selector, SelectorRule, Target, Verb};
use saip_proto::{Pattern, Subject};

use super::live_rules::LiveRules;
use super::rule_row::{self, RuleRow, row_name};
use super::selectors::unstored;
use crate::config::respelled;
use crate::fleet::SCORE;
use crate::node::Node;
use crate::state::{NewRule, Store};

pub struct RowsInForce<'a> {
    pub node: &'a Node,
    pub store: &'a Store,
    pub rules: &'a LiveRules,
}

impl RowsInForce<'_> {
    /// They have no versions.
    pub fn all(&self) -> Result<BTreeMap<String, String>> {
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
    pub fn apply(&self, name: &str, value: &str) -> Result<bool> {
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
