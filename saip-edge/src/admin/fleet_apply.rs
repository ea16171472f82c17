//! This node's live rules and scores, seen and changed as rows of the fleet's table.

use std::collections::BTreeMap;

use anyhow::Result;
use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use saip_limits::clock::Now;
use saip_policy::{Access, ActionSpec, Mode, NetworkRule, Origin, Rule, Score, Selector, SelectorRule, Target, Verb};
use saip_proto::{Pattern, Subject};

use super::live_rules::{Change, LiveRules};
use super::rule_row::{self, RuleRow, row_name};
use super::selectors::unstored;
use crate::config::respelled;
use crate::fleet::{Row, SCORE};
use crate::node::Node;
use crate::state::{NewRule, Store};

/// Of the changes that come at once. More would push other lines out of the log.
const MAX_LOGGED: usize = 1000;

pub struct RowsInForce<'a> {
    pub node: &'a Node,
    pub store: &'a Store,
    pub rules: &'a LiveRules,
}

/// The rule that each row of one family has, if any, by the row's name.
type Wanted<'a, T> = HashMap<&'a str, Option<(T, RuleRow)>>;

/// The row of one kind of rule on one spelling of a subject.
struct SubjectRow<'a> {
    name: &'a str,
    kind: &'a str,
    spelling: Pattern,
    new: Option<RuleRow>,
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
    ///
    /// The time is linear in the rows and rules together.
    pub fn apply(&self, rows: &[Row]) -> Result<bool> {
        let (mut selectors, mut networks, mut has_changed) = (Wanted::default(), Wanted::default(), false);
        let mut subjects = Vec::new();
        let is_in_force = |row: &RuleRow| row.expires_ms.is_none_or(|end| Now::read().unix_ms < end);
        for Row { name, value } in rows {
            if let Some(name) = name.strip_prefix(SCORE) {
                has_changed |= self.apply_score(name, value);
                continue;
            }
            let new = serde_json::from_str(value).ok().filter(is_in_force);
            match name.split(' ').collect::<Vec<_>>()[..] {
                ["rule", kind, vendor, type_, instance] => {
                    let spelling = Pattern::from_fields(Subject { vendor, kind: type_, instance });
                    subjects.push(SubjectRow { name, kind, spelling, new });
                }
                ["rule", kind, selector] if let Some(selector) = selector_in_row(kind, selector) => {
                    selectors.insert(name, new.map(|row| (selector, row)));
                }
                ["rule", _, network] if let Ok(network) = network.parse() => {
                    networks.insert(name, new.map(|row| (network, row)));
                }
                _ => {}
            }
        }
        let changed =
            [self.apply_subjects(&subjects)?, self.apply_selectors(selectors)?, self.apply_networks(networks)?];
        let changed = Vec::from_iter(rows.iter().filter(|row| changed.iter().any(|names| names.contains(&*row.name))));
        for Row { name, value } in changed.iter().take(MAX_LOGGED) {
            tracing::info!(row = name, value, "the fleet has changed a rule");
        }
        if changed.len() > MAX_LOGGED {
            tracing::info!("the fleet has changed {} more rules", changed.len() - MAX_LOGGED);
        }
        Ok(has_changed || !changed.is_empty())
    }

    fn apply_score(&self, name: &str, value: &str) -> bool {
        let (scores, new) = (&self.node.ledgers.scores, serde_json::from_str::<Score>(value).ok());
        let old = scores.get(name);
        match &new {
            Some(new) => scores.set(name, new.clone()),
            None => scores.remove_if(name, |_| true),
        }
        if new.as_ref().map(Score::penalty) < old.as_ref().map(Score::penalty) {
            self.rules.withdraw_sanctions();
        }
        old != new
    }

    /// Gives the names of the rows that have made a difference.
    fn apply_subjects<'a>(&self, rows: &[SubjectRow<'a>]) -> Result<HashSet<&'a str>> {
        let (settings, mut changes, mut changed) = (self.node.settings.load(), Vec::new(), HashSet::default());
        let patterns = Vec::from_iter(rows.iter().map(|row| settings.verify.vendors.resolve_pattern(&row.spelling)));
        for (SubjectRow { name, kind, spelling, new }, pattern) in rows.iter().zip(&patterns) {
            let is_this = |rule: &Rule| {
                rule.stored_vendor() == spelling.fields().vendor
                    && rule_row::kind(rule.spec().action, rule.mode) == *kind
            };
            let added = new.as_ref().filter(|row| row.spec.check().is_ok()).map(|RuleRow { spec, expires_ms }| {
                NewRule { spellings: std::slice::from_ref(spelling), spec, expires_ms: *expires_ms }
            });
            let change = Change::new(&settings, pattern, is_this, added);
            if change.removed.first().map(|rule| RuleRow { spec: rule.spec(), expires_ms: rule.expires_ms() }) != *new {
                changes.push(change);
                changed.insert(*name);
            }
        }
        self.rules.change(&settings, &changes).map(|()| changed)
    }

    /// Gives the names of the rows that have made a difference.
    fn apply_selectors<'a>(&self, wanted: Wanted<'a, Selector>) -> Result<HashSet<&'a str>> {
        let name =
            |rule: &SelectorRule| row_name(&Target::Selector(rule.selector.clone()), rule.spec().action, rule.mode);
        let (rules, settings) = (self.node.selectors.load_full(), self.node.settings.load());
        let live = rules.all().iter().filter(|rule| rule.origin != Origin::File);
        let held = live.map(|rule| (name(rule), RuleRow { spec: rule.spec(), expires_ms: rule.origin.expires_ms() }));
        let (changed, added) = differences(wanted, held, |selector, row| {
            let selector = respelled(selector, &settings.verify.crawlers);
            SelectorRule::from_spec(selector, &row.spec, unstored(row.expires_ms)).ok()
        });
        if !changed.is_empty() {
            self.rules.selectors().change(|rule| changed.contains(&*name(rule)), added)?;
        }
        Ok(changed)
    }

    /// Gives the names of the rows that have made a difference.
    fn apply_networks<'a>(&self, wanted: Wanted<'a, IpNet>) -> Result<HashSet<&'a str>> {
        let name = |rule: &NetworkRule| {
            let ActionSpec { action, mode, .. } = rule.access.spec();
            row_name(&Target::Network(rule.network), action, mode)
        };
        let rules = self.node.networks.load_full();
        let live = rules.all().filter(|rule| rule.is_live);
        let held = live.map(|rule| (name(&rule), RuleRow { spec: rule.access.spec(), expires_ms: rule.expires_ms }));
        let (changed, added) = differences(wanted, held, |network, row| {
            Some(NetworkRule {
                network,
                access: Access::of(&row.spec).ok()?,
                is_live: true,
                expires_ms: row.expires_ms,
            })
        });
        if !changed.is_empty() {
            self.rules.networks().change(|rule| changed.contains(&*name(rule)), &added)?;
        }
        Ok(changed)
    }
}

/// The names whose rules are not as they are wanted, and the rules to put in their place.
fn differences<'a, T, Made>(
    wanted: Wanted<'a, T>,
    held: impl Iterator<Item = (String, RuleRow)>,
    make: impl Fn(T, RuleRow) -> Option<Made>,
) -> (HashSet<&'a str>, Vec<Made>) {
    // Most rounds bring nothing, and must cost nothing.
    if wanted.is_empty() {
        return Default::default();
    }
    let held: HashMap<_, _> = held.filter(|(name, _)| wanted.contains_key(&**name)).collect();
    let differing = wanted.into_iter().filter(|(name, new)| held.get(*name) != new.as_ref().map(|(_, row)| row));
    let (names, new): (_, Vec<_>) = differing.unzip();
    (names, new.into_iter().flatten().filter_map(|(target, row)| make(target, row)).collect())
}

/// A network is a selector only in the row of a throttle.
fn selector_in_row(kind: &str, word: &str) -> Option<Selector> {
    let is_throttle = kind.starts_with(&rule_row::kind(Verb::Throttle, Mode::Enforce));
    Selector::from_stored(word).filter(|selector| is_throttle || !matches!(selector, Selector::Network(_)))
}
