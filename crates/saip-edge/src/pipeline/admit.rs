//! Spends a claim's nonce and tokens, according to how far it was proved.

use std::sync::Arc;

use saip_proto::{Class, Outcome};

use super::{Admission, Case, Ground, Hint, Refusal, Room};
use crate::clock::{SECOND, monotonic};
use crate::identity::Verified;
use crate::keys::{Search, Source};
use crate::policy::{self, Action, Denial, Rule};
use crate::replay::ReplayError;
use crate::verify::Signed;

/// The furthest ahead that the kernel is told of a throttle, so that a stale entry does not last.
const MAX_PUBLISHED_WAIT: u64 = 60 * SECOND;

impl Case<'_> {
    pub(super) async fn admit_verified(&self, signed: &Signed, source: &Source) -> Result<Admission, Refusal> {
        let agent = Verified::new(signed, self.subject, source.instance_record());
        let rules = self.rules_with_those_of_record(&agent, source).await?;
        let spent = self.pipeline.spender.spend(&agent, signed, self.stamp(), self.now.unix()).await;
        spent.map_err(|error| self.replay_refusal(error))?;
        if let Some(connection) = self.request.connection {
            connection.credit();
        }

        let (rules, now) = (rules.as_ref().unwrap_or(&self.rules), monotonic());
        let denial = match self.shared.policy.admit_verified(
            &agent,
            rules,
            &self.settings.classes,
            (self.request.client, now),
        ) {
            Ok(class) => return Ok(Admission { outcome: Outcome::Pass, class }),
            Err(denial) => denial,
        };
        let ground = match denial {
            Denial::Rate { until, binds_id: true, .. } => {
                Ground::Subject { is_past_answering: !self.publish_throttle(until, rules, now) }
            }
            _ => Ground::Request,
        };
        let rejected = || {
            Refusal::new(Outcome::Blocked, "the agent is verified, but this site rejects the class that it is put in")
        };
        Err(Refusal { ground, ..explain(denial, now, rejected) })
    }

    pub(super) async fn admit_self_asserted(&self, signed: &Signed) -> Result<Admission, Refusal> {
        // Anyone can make these up, each at the price of a lookup and a signature check.
        self.charge_sender();
        if self.shared.first_use.has_changed(self.name, signed) && self.shared.report.may_log(Outcome::SelfAsserted) {
            tracing::info!(subject = self.name, client = %self.request.client, "a self-asserted id has changed its key");
        }
        self.obey_restrictions_on_claimed_id()?;
        self.request.room.at_least(Room::ForAll)?;
        let spent = self.pipeline.spender.spend_self_asserted(signed, self.stamp(), self.now.unix()).await;
        spent.map_err(|error| self.replay_refusal(error))?;
        let rejected =
            Refusal::new(Outcome::SelfAsserted, "this site serves only agents whose key is published in DNS");
        self.admit_address(Admission { outcome: Outcome::SelfAsserted, class: Class::Anonymous }, rejected)
    }

    /// A failed claim is served as Class 1 if the site has a rate for that.
    pub(super) fn admit_unverified(&self, failure: Refusal) -> Result<Admission, Refusal> {
        if self.settings.classes.unverified == policy::ClassLimit::Reject {
            return Err(failure);
        }
        self.obey_restrictions_on_claimed_id()?;
        self.request.room.at_least(Room::ForAll)?;
        // A served request must not come round again just because its key is out of reach.
        if failure.outcome != Outcome::SigInvalid && self.shared.nonces.is_spent(self.stamp(), self.now.unix()) {
            return Err(self.replay_refusal(ReplayError::Reused));
        }
        self.admit_address(Admission { outcome: failure.outcome, class: Class::Unverified }, failure)
    }

    fn admit_address(&self, admission: Admission, rejected: Refusal) -> Result<Admission, Refusal> {
        let now = monotonic();
        let admitted =
            self.shared.policy.admit_address(admission.class, &self.settings.classes, (self.request.client, now));
        admitted.map(|()| admission).map_err(|denial| explain(denial, now, || rejected))
    }

    /// The kernel cannot tell a proved claim from another, so whatever it may drop is refused here too.
    fn obey_restrictions_on_claimed_id(&self) -> Result<(), Refusal> {
        let now = monotonic();
        if let Some(rule) = policy::refusal_without_proof(&self.rules) {
            return Err(refusal_by(rule));
        }
        match self.shared.throttled.until(self.claim.id.as_str(), now) {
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
                .find_keys(Search { subject: other.fields(), may_use_vendor_record: false, standing: self.standing })
                .await?;
            self.shared.dns.prove(found.unproven);
            if matches!((&found.source, source), (Source::Record { name: theirs, .. }, Source::Record { name, .. }) if theirs == name)
            {
                rules.get_or_insert_with(|| self.rules.clone()).push(rule);
            }
        }
        Ok(rules)
    }

    /// Tells the kernel that the id is out of tokens. Says whether the id still had an answer coming.
    fn publish_throttle(&self, until: u64, rules: &[Arc<Rule>], now: u64) -> bool {
        let rules_change =
            rules.iter().filter_map(|rule| rule.expires_ms()).map(|expires| self.now.monotonic_at(expires));
        // Rounding gives the refusals of one second the same time, so that only the first is news.
        let until = rules_change.fold(until.min((now + MAX_PUBLISHED_WAIT) / SECOND * SECOND), u64::min);
        let id = self.claim.id;
        self.shared.throttled.note((id.as_str(), until, self.edition), self.shared.answers, now, |entry| {
            if let Some(kernel) = &self.shared.kernel {
                kernel.set_throttle(id, Some(entry));
            }
        })
    }

    fn replay_refusal(&self, error: ReplayError) -> Refusal {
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

fn retry_after(until: u64, now: u64) -> Hint {
    Hint::RetryAfter { seconds: until.saturating_sub(now).div_ceil(SECOND).max(1) }
}
