//! Reporting a refusal without making it.

use std::sync::Arc;

use saip_limits::clock::monotonic;
use saip_policy::{Mode, Rule};
use saip_proto::{Class, Outcome};
use saip_verify::internal::Verified;

use super::admit::{explain, refusal_by};
use super::{Admission, Case, Ground, Refusal, Verdict};

impl Verdict<'_> {
    /// Refuses a request that had been admitted or, if that is only observed, notes that it would.
    pub(super) fn overrule(&mut self, refusal: Refusal, mode: Mode) {
        match mode {
            Mode::Enforce => self.decision = Err(refusal),
            Mode::Observe => _ = self.notes.get_or_insert_default().observed.get_or_insert(refusal),
        }
    }

    /// The last step. A request that would have been refused is served under that result.
    pub(super) fn observe(&mut self, mode: Mode) {
        if let (Err(refusal), Mode::Observe) = (&self.decision, mode)
            && refusal.ground != Ground::Capacity
        {
            let has_claim = self.protocol.is_some() || self.name.is_some();
            let class = if self.is_proved {
                Class::Verified
            } else if has_claim {
                Class::Unverified
            } else {
                Class::Anonymous
            };
            let admission = Admission { outcome: refusal.outcome, class, is_verified: self.is_proved };
            self.notes.get_or_insert_default().observed = std::mem::replace(&mut self.decision, Ok(admission)).err();
        }
        if let Some(notes) = &mut self.notes {
            match (&mut self.decision, &notes.observed) {
                (Ok(admission), Some(refusal)) => admission.outcome = refusal.outcome,
                _ => notes.observed = None,
            }
        }
    }
}

impl Case<'_> {
    /// Judges an admitted request again as if the observed rules were enforced, with buckets of their own.
    pub(super) fn try_observed_rules(&self, agent: Option<&Verified<'_>>) {
        if self.observed.is_empty() {
            return;
        }
        let (rules, now): (Vec<Arc<Rule>>, _) = ([&self.rules[..], &self.observed].concat(), monotonic());
        let refusal = match agent {
            None => saip_policy::refusal_without_proof(&rules).map(|rule| refusal_by(rule)),
            Some(agent) => {
                let denial = self
                    .shared
                    .trial_policy
                    .admit_verified(agent, &rules, &self.settings.classes, (self.request.client, now))
                    .err();
                denial.map(|denial| {
                    explain(denial, now, || {
                        Refusal::new(Outcome::Blocked, "this site rejects the class that the agent is put in")
                    })
                })
            }
        };
        if refusal.is_some() {
            self.note(|notes| notes.observed = refusal);
        }
    }
}
