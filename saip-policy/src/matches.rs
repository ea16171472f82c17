//! The rules that match one identity, and which of them prevail.
//!
//! A restriction applies whatever the evidence is. An `allow` or a `degrade` also lifts the less specific rules
//! under it, and that is a permission, which only a signature earns, or a rule that names a confirmed crawler.

use std::sync::Arc;

use saip_limits::clock::Now;
use saip_proto::{Class, Pattern, Subject};
use saip_verify::internal::{Identity, Vendors};

use crate::decision::DecidingRule;
use crate::limit::Limit;
use crate::rule::{Action, Per, Rank, Rule};
use crate::rule_set::RuleSet;

#[derive(Clone, Default)]
pub struct Matches {
    found: Vec<Match>,
    /// The rank of an allow that names the identity as a confirmed crawler.
    allowed_as_crawler: Option<Rank>,
}

#[derive(Clone)]
struct Match {
    rule: Arc<Rule>,
    reach: Reach,
}

/// How well a rule's pattern fits the identity.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    Alias,
    Claimed,
    Proved,
}

impl Matches {
    /// `is_signed` says whether the request as a whole stands on signatures. Observed rules are included.
    pub fn of(identity: &Identity, is_signed: bool, rules: &RuleSet, vendors: &Vendors, now: Now) -> Self {
        let subject = identity.name.subject();
        let mut matches = Self::of_subject(subject, rules, now);
        for found in matches.found.iter_mut().filter(|found| is_signed && identity.is_proved_as(&found.rule.pattern)) {
            found.reach = Reach::Proved;
        }
        for alias in identity.aliases.iter().map(Pattern::fields).chain(identity.name.renamed(vendors)) {
            for rule in rules.matching(alias, now) {
                if matches.found.iter().all(|known| !Arc::ptr_eq(&known.rule, &rule)) {
                    matches.found.push(Match { rule, reach: Reach::Alias });
                }
            }
        }
        matches
    }

    /// For a subject that has only been claimed.
    pub fn of_subject(subject: Subject<'_>, rules: &RuleSet, now: Now) -> Self {
        let found = rules.matching(subject, now).into_iter().map(|rule| Match { rule, reach: Reach::Claimed });
        Self { found: found.collect(), allowed_as_crawler: None }
    }

    pub fn allowed_as_crawler(self, rank: Option<Rank>) -> Self {
        Self { allowed_as_crawler: rank, ..self }
    }

    pub fn rules(&self) -> impl Iterator<Item = &Arc<Rule>> + Clone {
        self.found.iter().map(|found| &found.rule)
    }

    pub fn has_observed(&self) -> bool {
        self.rules().any(|rule| !rule.mode.is_enforced())
    }

    /// Without the rules that are only observed.
    pub fn enforced(mut self) -> Self {
        self.found.retain(|found| found.rule.mode.is_enforced());
        self
    }

    /// The block or revocation that would refuse the claim even if all of it were proved.
    pub fn block_before_proof(&self) -> Option<&Arc<Rule>> {
        self.block_unless_lifted_by(Reach::Claimed)
    }

    /// The block or revocation that refuses it, given what is proved.
    pub fn block(&self) -> Option<&Arc<Rule>> {
        self.block_unless_lifted_by(Reach::Proved)
    }

    /// The strictest degrade that holds, and its class.
    pub fn degrade(&self) -> Option<(Class, DecidingRule)> {
        let lifted_below = self.highest_exception(Reach::Proved);
        let degrades =
            self.rules().filter(|rule| Some(rule.rank()) >= lifted_below).filter_map(|rule| match rule.action {
                Action::Degrade(class) => Some((class, rule)),
                _ => None,
            });
        degrades.min_by_key(|(class, _)| *class).map(|(class, rule)| (class, DecidingRule::Subject(rule.clone())))
    }

    /// Whether the limit of its class is waived.
    pub fn is_allowed(&self) -> bool {
        self.highest_allow().is_some() && self.degrade().is_none()
    }

    /// The throttles that hold, each once. Only a more specific allow lifts one.
    pub fn throttles(&self) -> impl Iterator<Item = (&Arc<Rule>, Limit, Per)> {
        let lifted_below = self.highest_allow();
        self.rules().enumerate().filter_map(move |(place, rule)| {
            let Action::Throttle(limit, per) = rule.action else { return None };
            let is_same = |other: &Arc<Rule>| (&other.pattern, other.action) == (&rule.pattern, rule.action);
            let holds = Some(rule.rank()) >= lifted_below;
            (holds && !self.rules().take(place).any(is_same)).then_some((rule, limit, per))
        })
    }

    /// Nothing lifts a revocation, and a block wins a tie.
    fn block_unless_lifted_by(&self, reach: Reach) -> Option<&Arc<Rule>> {
        let blocks = self.rules().filter(|rule| rule.refuses());
        let block = blocks.max_by_key(|rule| (rule.action == Action::Revoke, rule.rank()))?;
        (block.action == Action::Revoke || Some(block.rank()) >= self.highest_exception(reach)).then_some(block)
    }

    fn highest_exception(&self, reach: Reach) -> Option<Rank> {
        self.highest(reach, |action| matches!(action, Action::Allow | Action::Degrade(_)))
    }

    fn highest_allow(&self) -> Option<Rank> {
        self.highest(Reach::Proved, |action| action == Action::Allow)
    }

    fn highest(&self, reach: Reach, picks: impl Fn(Action) -> bool) -> Option<Rank> {
        self.found
            .iter()
            .filter(|found| found.reach >= reach && picks(found.rule.action))
            .map(|found| found.rule.rank())
            .max()
            .max(self.allowed_as_crawler)
    }
}
