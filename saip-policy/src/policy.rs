//! Where every request is decided.

use saip_limits::clock::Now;
use saip_proto::{Outcome, Rate};
use saip_verify::internal::{Identity, steps};
use saip_verify::{Evidence, Failure};

use crate::admit::admit;
use crate::decision::{DecidingRule, Decision, Scope};
use crate::facts::Facts;
use crate::limit::Limit;
use crate::matches::Matches;
use crate::networks::Access;
use crate::path_rule::admit_to_paths;
use crate::rate_limiter::{Charge, RateLimiter, Reservation, Table, Transaction};
use crate::robots::Directive;
use crate::rule::Mode;
use crate::selected::Selected;

pub struct Policy {
    limiter: RateLimiter,
    /// The buckets of the rules that are only observed.
    trial: RateLimiter,
}

/// What a verdict depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stakes {
    /// The caller is refused whatever it proves.
    Nothing,
    /// Whether its identities are proved.
    Identities,
    /// That, and whether it is the crawler that it claims to be.
    Confirmation,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rates {
    Counted,
    Ignored,
}

impl Policy {
    pub fn new(is_in_fleet: bool) -> Self {
        Self { limiter: RateLimiter::new(is_in_fleet), trial: RateLimiter::new(false) }
    }

    /// Applies the rules on the caller's network, on the caller, on its class, on the path and in robots.txt, in that
    /// order. In a fleet, a request that is admitted comes with tokens that the store has yet to confirm.
    pub fn decide(&self, facts: &Facts<'_>) -> (Decision, Vec<Reservation>) {
        self.judge(facts, Rates::Counted)
    }

    /// Whether a request would be served, rates aside. It uses nothing up.
    pub fn would_admit(&self, facts: &Facts<'_>) -> bool {
        self.judge(facts, Rates::Ignored).0.verdict.is_ok()
    }

    fn judge(&self, facts: &Facts<'_>, rates: Rates) -> (Decision, Vec<Reservation>) {
        let on_network = facts.networks.deciding(facts.request.client, facts.now);
        let network = on_network.and_then(|rule| rule.refusal(facts.settings.mode));
        if let Some((refusal, Mode::Enforce)) = network {
            return (Decision::new(Err(refusal)), Vec::new());
        }
        let access = on_network.map(|rule| rule.access);
        let selected = Selected::of(facts, access);
        let is_unlimited =
            (access == Some(Access::Unlimited) || selected.is_unlimited()) && facts.caller.failure().is_none();
        let begin = |mode: Mode| {
            let limiter = if mode.is_enforced() { &self.limiter } else { &self.trial };
            limiter.begin(facts.now.monotonic).unlimited_if(is_unlimited || rates == Rates::Ignored)
        };
        let (mut decision, mut reservations) = decide_on_caller(facts, selected, begin);
        if let Some((refusal, _)) = network {
            decision.overrule(refusal, Mode::Observe);
        }
        if !facts.settings.paths.is_empty() {
            reservations.extend(decide_on_path(facts, &mut decision, begin));
        }
        if let Some(directive) = facts.robots {
            reservations.extend(decide_on_robots(facts, directive, &mut decision, begin));
        }
        (decision, reservations)
    }

    /// What checking a caller's claims can change. The caller has yet to be checked.
    pub fn stakes(facts: &Facts<'_>) -> Stakes {
        let access = facts.networks.access(facts.request.client, facts.now);
        let mut selected = Selected::of(facts, access);
        let stakes = if selected.depends_on_confirmation() { Stakes::Confirmation } else { Stakes::Identities };
        // In observe mode the request will be served, and the upstream should know whose it is.
        if !facts.settings.mode.is_enforced() {
            return stakes;
        }
        // Every check is taken to go the caller's way.
        (selected.is_confirmed, selected.is_signer_allowed) = (true, facts.caller.protocol().is_some());
        let selected = selected.enforced();
        let is_blocked = selected.block().is_some()
            || matches(facts, &selected).any(|matches| matches.enforced().block_before_proof().is_some());
        if is_blocked { Stakes::Nothing } else { stakes }
    }

    /// Counts a request against the rate that its agent has declared. `None` if it does not fit, and an error if it
    /// cannot be counted.
    pub fn take_declared(
        &self,
        identity: &Identity,
        declared: Rate,
        now: Now,
    ) -> Result<Option<Vec<Reservation>>, Failure> {
        let ([vendor, kind, instance], mut tokens) = (identity.account(), self.limiter.begin(now.monotonic));
        let (key, rule) = (&["letter", vendor, kind, instance].map(str::as_bytes), DecidingRule::Letter);
        let table = Table::Instances(vendor);
        match tokens.take(Charge { table, key, limit: Limit::of(declared), rule, scope: Scope::Request }) {
            Ok(()) => Ok(Some(tokens.commit())),
            Err(refusal) if refusal.cause.outcome == Outcome::Throttled => Ok(None),
            Err(refusal) => Err(refusal.cause),
        }
    }

    /// For tokens that the fleet has refused.
    pub fn give_back(&self, reservations: &[Reservation], now: u64) {
        reservations.iter().for_each(|reservation| self.limiter.give_back(reservation, now));
    }

    /// Forgets the buckets that have filled up again.
    pub fn sweep(&self, now: u64) {
        [&self.limiter, &self.trial].iter().for_each(|limiter| limiter.sweep(now));
    }
}

fn decide_on_caller<'a>(
    facts: &Facts<'_>,
    mut selected: Selected<'_>,
    begin: impl Fn(Mode) -> Transaction<'a>,
) -> (Decision, Vec<Reservation>) {
    let (mut enforced, mut with_observed) = (Vec::new(), None);
    if !facts.caller.identities().is_empty() || selected.rules().next().is_some() {
        let all: Vec<_> = matches(facts, &selected).collect();
        for rule in all.iter().flat_map(Matches::rules) {
            steps::note("rule", || format!("{}: {}{}", rule.pattern, rule.action, rule.mode.remark()));
        }
        selected.rules().for_each(|rule| steps::note("rule", || format!("{}: {rule}", rule.selector)));
        let has_observed = all.iter().any(Matches::has_observed) || selected.has_observed();
        let observed = has_observed.then(|| all.clone());
        enforced = all.into_iter().map(Matches::enforced).collect();
        selected.is_signer_allowed =
            facts.caller.evidence() == Evidence::Signature && enforced.iter().all(Matches::is_allowed);
        with_observed = observed.map(|all| (all, selected.clone()));
        selected = selected.enforced();
    }
    let mut tokens = begin(Mode::Enforce);
    let mut decision = Decision::new(admit(facts, &enforced, &selected, &mut tokens));
    if decision.verdict.is_err() {
        return (decision, Vec::new());
    }
    if let Some((all, selected)) = with_observed {
        let mut trial = begin(Mode::Observe);
        decision.observed = admit(facts, &all, &selected, &mut trial).map(|_| trial.commit()).err().map(Box::new);
    }
    (decision, tokens.commit())
}

fn decide_on_path<'a>(
    facts: &Facts<'_>,
    decision: &mut Decision,
    begin: impl Fn(Mode) -> Transaction<'a>,
) -> Vec<Reservation> {
    let Ok(admission) = decision.verdict else { return Vec::new() };
    let rules = facts.settings.paths.iter().filter(|rule| rule.applies_to(facts.request));
    let rules = rules.inspect(|rule| steps::note("path rule", || format!("{}{}", rule.name, rule.mode.remark())));
    let (enforced, observed): (Vec<_>, Vec<_>) = rules.partition(|rule| rule.mode.is_enforced());
    let mut reservations = Vec::new();
    for (rules, mut tokens, mode) in
        [(enforced, begin(Mode::Enforce), facts.settings.mode), (observed, begin(Mode::Observe), Mode::Observe)]
    {
        if let Err(refusal) = admit_to_paths(&rules, facts.caller, admission, facts.client(), &mut tokens) {
            decision.overrule(refusal, mode);
            break;
        }
        reservations.extend(tokens.commit());
    }
    reservations
}

fn decide_on_robots<'a>(
    facts: &Facts<'_>,
    directive: &Directive,
    decision: &mut Decision,
    begin: impl Fn(Mode) -> Transaction<'a>,
) -> Vec<Reservation> {
    decision.breaks_robots = matches!(directive, Directive::Disallow(_));
    let Some(claim) = facts.caller.crawler().filter(|_| decision.verdict.is_ok()) else { return Vec::new() };
    let mode = facts.settings.robots.mode.under(facts.settings.mode);
    let mut tokens = begin(mode);
    match directive.apply(facts.request, claim, &mut tokens) {
        Ok(()) => tokens.commit(),
        Err(refusal) => {
            decision.breaks_robots = true;
            decision.overrule(refusal, mode);
            Vec::new()
        }
    }
}

fn matches(facts: &Facts<'_>, selected: &Selected<'_>) -> impl Iterator<Item = Matches> {
    let (is_signed, allowed) = (facts.caller.failure().is_none(), selected.allowed_rank());
    let is_spared =
        facts.caller.crawler().is_some_and(|claim| claim.crawler.is_built_in) && facts.request.is_for_robots_txt();
    facts.caller.identities().iter().map(move |identity| {
        if is_spared && identity.protocol.is_none() {
            return Matches::default();
        }
        let matches = Matches::of(identity, is_signed, &facts.settings.rules, facts.vendors, facts.now);
        matches.allowed_as_crawler(allowed.filter(|_| identity.protocol.is_none()))
    })
}
