//! Rules and rates: who is served, and how often. Nothing here does I/O or reads a clock.
//!
//! This crate is internal to saip-edge, and has no stable interface.
#![forbid(unsafe_code)]
#![expect(missing_docs, reason = "only this project's crates use it")]

mod limit;
mod networks;
mod path_rule;
mod purse;
mod rule;
mod rule_set;
mod score;
mod shut_out;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::sync::Arc;

pub use limit::{ClassLimit, Limit};
pub use networks::{Access, Network, NetworkRule, NetworkRules, Target};
pub use path_rule::{PathPer, PathRule};
use purse::Purse;
pub use purse::{Payer, Receipt, Till};
pub use rule::{Action, ActionSpec, Mode, Origin, Per, Rank, Rule, Verb};
pub use rule_set::RuleSet;
use saip_limits::{Buckets, KeyedHash};
pub use saip_proto::Rate;
use saip_proto::{Class, Penalty};
use saip_verify::internal::Verified;
pub use score::Score;
pub use shut_out::{CallerTag, MAX_OFFENDERS, ShutOuts};

const MAX_INSTANCE_BUCKETS: usize = 1 << 20;
const MAX_ADDRESS_BUCKETS: usize = 1 << 18;
/// The rates of the two sanctions that still serve an agent.
const THROTTLED: Limit = Limit::of(Rate::per_second(1));
const DOWNGRADED: Limit = Limit::of(Rate::per_minute(6));

/// The limit of each class. `verified` counts by instance, and the others by address.
#[derive(Clone, Copy, Debug)]
pub struct Classes {
    pub anonymous: ClassLimit,
    pub unverified: ClassLimit,
    pub partial: ClassLimit,
    pub verified: ClassLimit,
}

/// Why the policy refuses a request.
#[derive(Debug)]
pub enum Denial {
    /// A block or a revocation.
    Rule(Arc<Rule>),
    /// The class of the request is set to `reject`.
    Class,
    Rate {
        rate: Rate,
        /// When there is a token again.
        until: u64,
        /// Whether the id is refused until then from every address.
        binds_id: bool,
    },
}

/// The buckets. They outlive a reload, so that a reload gives nobody new tokens.
pub struct Policy {
    hash: KeyedHash,
    shared: Buckets,
    instances: Buckets,
    addresses: Buckets,
}

/// The block or revocation that refuses a claim whatever its signature.
pub fn refusal_before_proof(rules: &[Arc<Rule>]) -> Option<&Arc<Rule>> {
    deciding_rule(rules.iter()).filter(|rule| rule.refuses())
}

/// The block or revocation that refuses a claim that was not proved, which no allow can help.
pub fn refusal_without_proof(rules: &[Arc<Rule>]) -> Option<&Arc<Rule>> {
    deciding_rule(rules.iter().filter(|rule| rule.refuses()))
}

/// A revocation, or else the most specific block, degrade or allow. The stricter wins a tie.
fn deciding_rule<'a>(rules: impl Iterator<Item = &'a Arc<Rule>>) -> Option<&'a Arc<Rule>> {
    rules.filter(|rule| !matches!(rule.action, Action::Throttle(..))).max_by_key(|rule| {
        let class = if let Action::Degrade(class) = rule.action { class } else { Class::Verified };
        (rule.action == Action::Revoke, rule.rank(), rule.refuses(), Reverse(class))
    })
}

impl Classes {
    /// For the requests that are served as Class 1 even where that class is rejected.
    fn tolerant(self) -> Self {
        let unverified = if self.unverified == ClassLimit::Reject { ClassLimit::Unlimited } else { self.unverified };
        Self { unverified, ..self }
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            hash: KeyedHash::random(),
            // There is one of these for each rule, which only the operator adds.
            shared: Buckets::new(usize::MAX),
            instances: Buckets::new(MAX_INSTANCE_BUCKETS),
            addresses: Buckets::new(MAX_ADDRESS_BUCKETS),
        }
    }
}

impl Policy {
    /// Spends a verified agent's tokens, all or none, and gives the class in which it is served.
    pub fn admit_verified<'a>(
        &self,
        agent: &Verified<'_>,
        rules: &[Arc<Rule>],
        classes: &Classes,
        payer: impl Into<Payer<'a>>,
    ) -> Result<Class, Denial> {
        // An agent that can name any type gains nothing from a rule on one, though it may lose by it.
        let earned = |rule: &&Arc<Rule>| agent.proves_type() || rule.refuses() || rule.rank() != Rank::Type;
        if let Some(rule) = deciding_rule(rules.iter().filter(earned)).filter(|rule| rule.refuses()) {
            return Err(Denial::Rule(rule.clone()));
        }
        let applicable = || rules.iter().filter(|rule| rule.action != Action::Allow || earned(rule));
        let class = match deciding_rule(applicable()).map(|rule| rule.action) {
            Some(Action::Allow) => None,
            Some(Action::Degrade(class)) => Some(class),
            _ => Some(Class::Verified),
        };
        let lifted_below = applicable().filter(|rule| rule.action == Action::Allow).map(|rule| rule.rank()).max();

        let mut purse = Purse::new(self, payer.into());
        for (index, rule) in rules.iter().enumerate() {
            let Action::Throttle(limit, per) = rule.action else { continue };
            let is_repeat =
                rules[..index].iter().any(|other| (&other.pattern, other.action) == (&rule.pattern, rule.action));
            if is_repeat || lifted_below.is_some_and(|rank| rule.rank() < rank) {
                continue;
            }
            let fields = rule.pattern.fields();
            let [vendor, kind, instance] = [fields.vendor, fields.kind, fields.instance].map(str::as_bytes);
            match per {
                Per::Subject => purse.take(&self.shared, limit, &[vendor, kind, instance], true)?,
                Per::Instance => {
                    purse.take(&self.instances, limit, &[[vendor, kind, instance], agent.account()].concat(), true)?
                }
            }
        }
        // No allow lifts a sanction.
        let sanction = || [&[&b"sanction"[..]][..], &agent.account()].concat();
        match agent.penalty {
            Penalty::Throttle => purse.take(&self.instances, THROTTLED, &sanction(), true)?,
            Penalty::Downgrade => purse.take(&self.instances, DOWNGRADED, &sanction(), true)?,
            _ => {}
        }
        let is_downgraded = agent.penalty == Penalty::Downgrade;
        let Some(class) = class.or(is_downgraded.then_some(Class::Verified)) else { return Ok(agent.ceiling) };
        match classes.verified {
            ClassLimit::Reject if class == Class::Verified => return Err(purse.refund(Denial::Class)),
            // A degraded agent too, or degrading it could raise its rate.
            ClassLimit::Rate(rate) => purse.take(&self.instances, Limit::of(rate), &agent.account(), true)?,
            ClassLimit::Reject | ClassLimit::Unlimited => {}
        }
        if is_downgraded && class != Class::Unverified {
            return purse.take_for_address(Class::Unverified, &classes.tolerant()).map(|()| Class::Unverified);
        }
        let class = class.min(agent.ceiling);
        if class != Class::Verified {
            purse.take_for_address(class, classes)?;
        }
        Ok(class)
    }

    /// Counts a request against the rate that its agent has declared, and says whether it fits.
    pub fn keeps_to<'a>(&self, agent: &Verified<'_>, declared: Rate, payer: impl Into<Payer<'a>>) -> bool {
        let [vendor, kind, instance] = agent.account();
        Purse::new(self, payer.into())
            .take(&self.instances, Limit::of(declared), &[b"letter", vendor, kind, instance], false)
            .is_ok()
    }

    /// For a token that the fleet has refused.
    pub fn give_back(&self, receipt: &Receipt) {
        [&self.shared, &self.instances, &self.addresses]
            .iter()
            .for_each(|buckets| buckets.give_back(receipt.key, receipt.limit.quota()));
    }

    fn key(&self, name: &[&[u8]], limit: Limit) -> u128 {
        self.hash.of(name) ^ limit.mark()
    }

    /// Spends the tokens of an address for a request of a class below 3.
    pub fn admit_address<'a>(
        &self,
        class: Class,
        classes: &Classes,
        payer: impl Into<Payer<'a>>,
    ) -> Result<(), Denial> {
        Purse::new(self, payer.into()).take_for_address(class, classes)
    }

    /// For a failed claim whose domain has asked that it be served.
    pub fn admit_tolerated<'a>(&self, classes: &Classes, payer: impl Into<Payer<'a>>) -> Result<(), Denial> {
        let mut purse = Purse::new(self, payer.into());
        let client = purse.client();
        purse.take(&self.addresses, DOWNGRADED, &[b"tolerated", &client.0], false)?;
        purse.take_for_address(Class::Unverified, &classes.tolerant())
    }

    /// Spends a token of each rule's rate, all or none. `agent` is the name of a verified one.
    pub fn admit_to_paths<'a>(
        &self,
        rules: &[&PathRule],
        agent: Option<&str>,
        payer: impl Into<Payer<'a>>,
    ) -> Result<(), Denial> {
        let mut purse = Purse::new(self, payer.into());
        let client = purse.client();
        rules.iter().try_for_each(|rule| match (rule.limit, agent, rule.name.as_bytes()) {
            (None, ..) => Ok(()),
            (Some((limit, PathPer::Path)), _, name) => purse.take(&self.shared, limit, &[name], false),
            (Some((limit, PathPer::Caller)), Some(agent), name) => {
                purse.take(&self.instances, limit, &[name, agent.as_bytes()], false)
            }
            (Some((limit, PathPer::Caller)), None, name) => {
                purse.take(&self.addresses, limit, &[name, &client.0], false)
            }
        })
    }

    pub fn sweep(&self, now: u64) {
        [&self.shared, &self.instances, &self.addresses].iter().for_each(|buckets| buckets.sweep(now));
    }
}

/// Property tests that are the same on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(0x5a19);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
