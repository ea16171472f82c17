//! Where every request is decided.

use saip_limits::clock::Now;
use saip_proto::Rate;
use saip_verify::Caller;
use saip_verify::internal::{Identity, Vendors, steps};

use crate::admit::admit;
use crate::decision::{DecidingRule, Decision, Scope};
use crate::facts::Facts;
use crate::limit::Limit;
use crate::matches::Matches;
use crate::path_rule::admit_to_paths;
use crate::rate_limiter::{Charge, RateLimiter, Reservation, Table};
use crate::rule::Mode;
use crate::rule_set::RuleSet;

pub struct Policy {
    limiter: RateLimiter,
    /// The buckets of the rules that are only observed.
    trial: RateLimiter,
}

impl Policy {
    pub fn new(is_in_fleet: bool) -> Self {
        Self { limiter: RateLimiter::new(is_in_fleet), trial: RateLimiter::new(false) }
    }

    /// Applies the rules on the caller's network, on its identities, on its class and on the path, in that order.
    /// In a fleet, a request that is admitted comes with tokens that the store has yet to confirm.
    pub fn decide(&self, facts: &Facts<'_>) -> (Decision, Vec<Reservation>) {
        let network = facts.networks.refusal(facts.request.client, facts.settings.mode, facts.now);
        if let Some((refusal, Mode::Enforce)) = network {
            return (Decision::new(Err(refusal)), Vec::new());
        }
        let (mut decision, mut reservations) = self.decide_on_caller(facts);
        if let Some((refusal, _)) = network {
            decision.overrule(refusal, Mode::Observe);
        }
        if !facts.settings.paths.is_empty() {
            reservations.extend(self.decide_on_path(facts, &mut decision));
        }
        (decision, reservations)
    }

    /// Whether the caller is refused whatever its signatures show, so that they need not be checked.
    pub fn is_blocked(caller: &Caller, rules: &RuleSet, vendors: &Vendors, now: Now) -> bool {
        let matches = |identity| Matches::of(identity, false, rules, vendors, now).enforced();
        caller.identities().iter().any(|identity| matches(identity).block_before_proof().is_some())
    }

    /// Counts a request against the rate that its agent has declared. `None` if it does not fit.
    pub fn take_declared(&self, identity: &Identity, declared: Rate, now: Now) -> Option<Vec<Reservation>> {
        let ([vendor, kind, instance], mut tokens) =
            (identity.account().map(str::as_bytes), self.limiter.begin(now.monotonic));
        let (key, rule): (&[&[u8]], _) = (&[b"letter", vendor, kind, instance], DecidingRule::Letter);
        tokens
            .take(Charge { table: Table::Instances, key, limit: Limit::of(declared), rule, scope: Scope::Request })
            .ok()?;
        Some(tokens.commit())
    }

    /// For tokens that the fleet has refused.
    pub fn give_back(&self, reservations: &[Reservation]) {
        reservations.iter().for_each(|reservation| self.limiter.give_back(reservation));
    }

    /// Forgets the buckets that have filled up again.
    pub fn sweep(&self, now: u64) {
        [&self.limiter, &self.trial].iter().for_each(|limiter| limiter.sweep(now));
    }

    fn decide_on_caller(&self, facts: &Facts<'_>) -> (Decision, Vec<Reservation>) {
        let (mut enforced, mut with_observed) = (Vec::new(), None);
        if !facts.caller.identities().is_empty() {
            let all: Vec<_> = matches(facts).collect();
            for rule in all.iter().flat_map(Matches::rules) {
                steps::note("rule", || format!("{}: {}{}", rule.pattern, rule.action, rule.mode.remark()));
            }
            with_observed = all.iter().any(Matches::has_observed).then(|| all.clone());
            enforced = all.into_iter().map(Matches::enforced).collect();
        }
        let mut tokens = self.limiter.begin(facts.now.monotonic);
        let mut decision = Decision::new(admit(facts, &enforced, &mut tokens));
        if decision.verdict.is_err() {
            return (decision, Vec::new());
        }
        if let Some(all) = with_observed {
            let mut trial = self.trial.begin(facts.now.monotonic);
            decision.observed = admit(facts, &all, &mut trial).map(|_| trial.commit()).err().map(Box::new);
        }
        (decision, tokens.commit())
    }

    fn decide_on_path(&self, facts: &Facts<'_>, decision: &mut Decision) -> Vec<Reservation> {
        let Ok(admission) = decision.verdict else { return Vec::new() };
        let rules = facts.settings.paths.iter().filter(|rule| rule.applies_to(facts.request));
        let rules = rules.inspect(|rule| steps::note("path rule", || format!("{}{}", rule.name, rule.mode.remark())));
        let (enforced, observed): (Vec<_>, Vec<_>) = rules.partition(|rule| rule.mode.is_enforced());
        let mut reservations = Vec::new();
        for (rules, limiter, mode) in
            [(enforced, &self.limiter, facts.settings.mode), (observed, &self.trial, Mode::Observe)]
        {
            let mut tokens = limiter.begin(facts.now.monotonic);
            if let Err(refusal) = admit_to_paths(&rules, facts.caller, admission, facts.client(), &mut tokens) {
                decision.overrule(refusal, mode);
                break;
            }
            reservations.extend(tokens.commit());
        }
        reservations
    }
}

fn matches(facts: &Facts<'_>) -> impl Iterator<Item = Matches> {
    let is_signed = facts.caller.failure().is_none();
    let of = move |identity| Matches::of(identity, is_signed, &facts.settings.rules, facts.vendors, facts.now);
    facts.caller.identities().iter().map(of)
}
