//! Spends a claim's tokens, according to how far it was proved.

use std::sync::Arc;

use saip_limits::clock::{SECOND, monotonic};
use saip_policy::{Action, ClassLimit, Denial, Rule};
use saip_proto::{Class, Outcome, Penalty};
use saip_verify::internal::{ReplayError, Search, Source, Verified};

use super::case::Bound;
use super::{Admission, Case, Ground, Hint, Pipeline, Proof, Refusal, Room};
use crate::kernel::Generation;

/// The furthest ahead that the kernel is told of a throttle, so that a stale entry does not last.
const MAX_PUBLISHED_WAIT: u64 = 60 * SECOND;

impl Case<'_> {
    pub(super) async fn admit(&self, proof: Proof) -> Result<Admission, Refusal> {
        let is_tolerated = proof.is_tolerated();
        let (outcome, class, rejected) = match proof {
            Proof::Bound(bound) => return self.admit_verified(&bound).await,
            Proof::Failed(failure) if self.settings.classes.unverified == ClassLimit::Reject => return Err(failure),
            Proof::Failed(failure) | Proof::Tolerated(failure) => (failure.outcome, Class::Unverified, failure),
            Proof::Unbound(outcome) => {
                let class = if outcome == Outcome::Partial { Class::Partial } else { Class::Anonymous };
                (outcome, class, Refusal::new(outcome, "this site serves only agents whose key is published in DNS"))
            }
        };
        self.obey_restrictions_on_claimed_id()?;
        self.request.room.at_least(Room::ForAll)?;
        let (policy, classes, now) = (&self.shared.policy, &self.settings.classes, monotonic());
        let admitted = if is_tolerated {
            policy.admit_tolerated(classes, self.payer())
        } else {
            policy.admit_address(class, classes, self.payer())
        };
        self.try_observed_rules(None);
        admitted
            .map(|()| Admission { outcome, class, is_verified: false })
            .map_err(|denial| explain(denial, now, || rejected))
    }

    async fn admit_verified(&self, bound: &Bound) -> Result<Admission, Refusal> {
        let mut agent = self.agent(bound);
        let rules = self.rules_with_those_of_record(&agent, &bound.source).await?;
        if let Some(connection) = self.request.connection {
            connection.credit();
        }
        let letter = bound.terms.as_ref().and_then(|terms| terms.letter.as_ref());
        let breaches = if let Some(letter) = letter { self.breaches(&agent, letter).await } else { Vec::new() };
        agent.penalty = self.sanction(&agent, breaches).await?;

        let (rules, now) = (rules.as_ref().unwrap_or(&self.rules), monotonic());
        let outcome = if bound.ceiling == Class::Verified { Outcome::Pass } else { Outcome::Partial };
        let denial = match self.shared.policy.admit_verified(&agent, rules, &self.settings.classes, self.payer()) {
            Ok(class) => {
                self.try_observed_rules(Some(&agent));
                return Ok(Admission { outcome, class, is_verified: true });
            }
            Err(denial) => denial,
        };
        let ground = match denial {
            Denial::Rate { until, binds_id: true, .. } => self.publish_throttle(until, rules, now),
            _ => Ground::Request,
        };
        let rejected = || match outcome {
            Outcome::Pass => Refusal::new(
                Outcome::Blocked,
                "the agent is verified, but this site rejects the class that it is put in",
            ),
            _ => Refusal::new(
                outcome,
                "the request comes from outside the record's `ip` and `asn`, and this site rejects class 2",
            ),
        };
        let mut refusal = Refusal { ground, ..explain(denial, now, rejected) };
        if agent.penalty >= Penalty::Throttle {
            refusal.detail += "; the agent is under a sanction for breaking its letter of intent";
        }
        Err(refusal)
    }

    /// The kernel cannot tell a proved claim from another, so whatever it may drop is refused here too.
    pub(super) fn obey_restrictions_on_claimed_id(&self) -> Result<(), Refusal> {
        let now = monotonic();
        if let Some(rule) = saip_policy::refusal_without_proof(&self.rules) {
            return Err(refusal_by(rule));
        }
        match self.id.and_then(|id| self.shared.throttled.until(id, now)) {
            Some(until) => {
                Err(Refusal::new(Outcome::Throttled, "the claimed id has used up its rate")
                    .with(retry_after(until, now)))
            }
            None => Ok(()),
        }
    }

    /// Several ids can reach one record, and a restriction on one binds them all. `None` if there is
    /// none beyond the id's own rules.
    async fn rules_with_those_of_record(
        &self,
        agent: &Verified<'_>,
        source: &Source,
    ) -> Result<Option<Vec<Arc<Rule>>>, Refusal> {
        let Some(record) = agent.record() else { return Ok(None) };
        let mut rules = None;
        for (rule, other) in self.settings.rules.restrictions_near_record(self.subject.vendor, record.label, self.now) {
            if rules.as_ref().unwrap_or(&self.rules).iter().any(|known| Arc::ptr_eq(known, &rule)) {
                continue;
            }
            // The other id may have keys of its own that come first, and then it is another agent.
            let found = self
                .find_keys(Search {
                    subject: other.fields(),
                    may_use_vendor_record: false,
                    reputation: self.reputation,
                })
                .await?;
            self.shared.dns.prove(found.unproven);
            if matches!((&found.source, source), (Source::Record { name: theirs, .. }, Source::Record { name, .. }) if theirs == name)
            {
                rules.get_or_insert_with(|| self.rules.clone()).push(rule);
            }
        }
        Ok(rules)
    }

    /// Tells the kernel that the id is refused until then, and gives the ground for this refusal.
    pub(super) fn publish_throttle(&self, until: u64, rules: &[Arc<Rule>], now: u64) -> Ground {
        let Some(id) = self.id else { return Ground::Request };
        let rules_change =
            rules.iter().filter_map(|rule| rule.expires_ms()).map(|expires| self.now.monotonic_at(expires));
        // Rounding gives the refusals of one second the same time, so that only the first is news.
        let until = rules_change.fold(until.min((now + MAX_PUBLISHED_WAIT) / SECOND * SECOND), u64::min);
        self.pipeline.publish_throttle(id, until, self.generation, now)
    }

    pub(super) fn replay_refusal(&self, error: ReplayError) -> Refusal {
        match error {
            ReplayError::Reused => {
                self.charge_sender();
                Refusal::new(Outcome::NonceReused, "this id has used this nonce before; sign each request anew")
            }
            ReplayError::Forgotten(floor) => {
                let detail = format!("the time window is narrowed for this id, so ts must be later than {floor}");
                Refusal::new(Outcome::TimestampInvalid, detail).with(Hint::ServerTime(self.now.unix()))
            }
            ReplayError::TooFarAhead(latest) => {
                let detail =
                    format!("the time window is narrowed for self-asserted keys, so ts must be at most {latest}");
                Refusal::new(Outcome::TimestampInvalid, detail).with(Hint::ServerTime(self.now.unix()))
            }
            ReplayError::Journal(kind) => Refusal::temporary(format!("the nonce could not be written to disk: {kind}")),
        }
    }
}

impl Pipeline {
    pub(super) fn publish_throttle(&self, id: &str, until: u64, generation: Generation, now: u64) -> Ground {
        let publish = |entry| self.shared.kernel.iter().for_each(|kernel| kernel.set_throttle(id, Some(entry)));
        Ground::Subject {
            is_past_answering: !self.shared.throttled.note((id, until, generation), self.shared.answers, now, publish),
        }
    }
}

/// `rejected` is the refusal to give if the request's whole class is.
pub(super) fn explain(denial: Denial, now: u64, rejected: impl FnOnce() -> Refusal) -> Refusal {
    match denial {
        Denial::Rule(rule) => refusal_by(&rule),
        Denial::Class => rejected(),
        Denial::Rate { rate, until, .. } => {
            Refusal::new(Outcome::Throttled, format!("the rate of {rate} is used up")).with(retry_after(until, now))
        }
    }
}

pub(super) fn refusal_by(rule: &Rule) -> Refusal {
    let outcome = if rule.action == Action::Revoke { Outcome::Revoked } else { Outcome::Blocked };
    Refusal::new(outcome, format!("this site's operator has {outcome} {}", rule.pattern))
}

pub(super) fn retry_after(until: u64, now: u64) -> Hint {
    Hint::RetryAfter { seconds: until.saturating_sub(now).div_ceil(SECOND).max(1) }
}
