//! A rule for part of a site.

use std::sync::Arc;

use saip_limits::ClientNetwork;
use saip_proto::{Class, Outcome, Paths, Pattern};
use saip_verify::internal::Request;
use saip_verify::{Caller, Failure};
use serde::Deserialize;

use crate::decision::{Admission, DecidingRule, Refusal, Scope};
use crate::limit::Limit;
use crate::rate_limiter::{Charge, Table, Transaction};
use crate::rule::Mode;

#[derive(Clone, Debug)]
pub struct PathRule {
    /// Its host and paths, as they were written.
    pub name: Arc<str>,
    pub host: Option<String>,
    pub paths: Paths,
    /// The lowest that is served.
    pub class: Class,
    /// If there are any, only verified agents that match one are served.
    pub subjects: Vec<Pattern>,
    pub limit: Option<(Limit, PathPer)>,
    pub mode: Mode,
}

/// Who shares a bucket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PathPer {
    /// Each verified agent, and each other address.
    #[default]
    Caller,
    /// Everyone.
    Path,
}

impl PathRule {
    pub(crate) fn applies_to(&self, request: &Request<'_>) -> bool {
        self.host.as_ref().is_none_or(|host| request.may_be_for(host)) && request.may_reach(&self.paths)
    }

    fn let_in(&self, caller: &Caller, admission: Admission) -> Result<(), Refusal> {
        let is_named = self.subjects.is_empty() || self.subjects.iter().any(|pattern| caller.is_verified_as(pattern));
        if admission.class >= self.class && is_named {
            return Ok(());
        }
        let cause = if admission.is_verified {
            Failure::new(Outcome::Blocked, format!("{} is not open to this agent", self.name))
        } else {
            let needs_signature = self.class == Class::Verified || !self.subjects.is_empty();
            let whom = if needs_signature { "verified agents" } else { "a higher class" };
            Failure::new(admission.outcome, format!("{} is only for {whom}", self.name))
        };
        Err(Refusal::by(DecidingRule::Path(self.name.clone()), cause, Scope::Sender))
    }
}

/// Holds an admitted request to every rule that applies to its path.
pub(crate) fn admit_to_paths(
    rules: &[&PathRule],
    caller: &Caller,
    admission: Admission,
    client: ClientNetwork,
    tokens: &mut Transaction<'_>,
) -> Result<(), Refusal> {
    rules.iter().try_for_each(|rule| rule.let_in(caller, admission))?;
    let agent = caller.identities().first().filter(|_| admission.is_verified);
    let record = agent.and_then(|agent| agent.proof.signer()?.source.record_of_instance());
    for rule in rules {
        let (Some((limit, per)), name) = (rule.limit, rule.name.as_bytes()) else { continue };
        let (table, key): (_, &[&[u8]]) = match (per, agent) {
            (PathPer::Path, _) => (Table::Rules, &[name]),
            // Several ids can reach one record.
            (PathPer::Caller, Some(agent)) => (
                Table::Instances(agent.name.subject().vendor),
                &[name, record.unwrap_or(agent.name.reported()).as_bytes()],
            ),
            (PathPer::Caller, None) => (Table::Addresses(client), &[name, &client.0]),
        };
        tokens.take(Charge { table, key, limit, rule: DecidingRule::Path(rule.name.clone()), scope: Scope::Sender })?;
    }
    Ok(())
}
