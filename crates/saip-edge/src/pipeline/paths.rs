//! Holds an admitted request to the rules of its path.

use saip_proto::{Class, Context, Outcome, Subject};

use super::admit::explain;
use super::{Ground, Hint, Pipeline, Refusal, Request, Verdict};
use crate::clock::Now;
use crate::keys::host_matches;
use crate::policy::PathRule;
use crate::steps;

impl Pipeline {
    pub(super) fn obey_path_rules(&self, verdict: &mut Verdict<'_>, request: &Request<'_>, now: Now) {
        let settings = self.shared.settings.load();
        let (Ok(admission), Context::Http { .. }, false) =
            (&verdict.decision, request.context, settings.paths.is_empty())
        else {
            return;
        };
        // The upstream may take such a request for any of its hosts.
        let names_no_host = request.hosts().all(str::is_empty);
        let is_for_host = |rule: &PathRule| {
            rule.host.as_ref().is_none_or(|ours| names_no_host || request.hosts().any(|host| host_matches(ours, host)))
        };
        let rules: Vec<_> =
            settings.paths.iter().filter(|rule| is_for_host(rule) && rule.paths.covers(request.site.target)).collect();
        rules.iter().for_each(|rule| steps::note("path rule", || rule.name.clone()));

        let agent = verdict.name.as_deref().filter(|_| admission.is_verified);
        let is_named = |rule: &PathRule| {
            let Some(subject) = agent.map(Subject::split) else { return false };
            let instance = subject.instance.to_ascii_lowercase();
            rule.subjects
                .iter()
                .any(|pattern| pattern.matches(settings.vendors.resolve(Subject { instance: &instance, ..subject })))
        };
        let refusal = match rules
            .iter()
            .find(|rule| admission.class < rule.class || !(rule.subjects.is_empty() || is_named(rule)))
        {
            Some(rule) if admission.is_verified => {
                Refusal::new(Outcome::Blocked, format!("{} is not open to this agent", rule.name))
            }
            Some(rule) => {
                let whom = if rule.class == Class::Verified || !rule.subjects.is_empty() {
                    "verified agents"
                } else {
                    "a higher class"
                };
                Refusal::new(admission.outcome, format!("{} is only for {whom}", rule.name)).with(Hint::Sign)
            }
            None => match self.shared.policy.admit_to_paths(&rules, agent, (request.client, now.monotonic)) {
                Ok(()) => return,
                Err(denial) => explain(denial, now.monotonic, || Refusal::new(Outcome::Blocked, "the path is closed")),
            },
        };
        verdict.decision = Err(Refusal { ground: Ground::Path, ..refusal });
    }
}
