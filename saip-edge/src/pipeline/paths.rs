//! Holds an admitted request to the rules of its path.

use saip_limits::clock::Now;
use saip_policy::{Mode, PathRule, Payer, Till};
use saip_proto::{Class, Context, Outcome, Subject};
use saip_verify::internal::{host_matches, steps};

use super::admit::explain;
use super::{Admission, Ground, Hint, Pipeline, Refusal, Request, Settings, Verdict};

impl Pipeline {
    pub(super) fn obey_path_rules(
        &self,
        verdict: &mut Verdict<'_>,
        request: &Request<'_>,
        till: Option<&Till>,
        now: Now,
    ) {
        let settings = self.shared.settings.load();
        let (&Ok(admission), Context::Http { .. }, false) =
            (&verdict.decision, request.context, settings.paths.is_empty())
        else {
            return;
        };
        // The upstream may take such a request for any of its hosts.
        let names_no_host = request.hosts().all(str::is_empty);
        let is_for_host = |rule: &PathRule| {
            rule.host.as_ref().is_none_or(|ours| names_no_host || request.hosts().any(|host| host_matches(ours, host)))
        };
        let rules = settings.paths.iter().filter(|rule| is_for_host(rule) && rule.paths.covers(request.site.target));
        let rules = rules.inspect(|rule| steps::note("path rule", || format!("{}{}", rule.name, rule.mode.remark())));
        let (enforced, observed): (Vec<_>, Vec<_>) = rules.partition(|rule| rule.mode.is_enforced());

        for (rules, policy, till, mode) in [
            (enforced, &self.shared.policy, till, settings.mode),
            (observed, &self.shared.trial_policy, None, Mode::Observe),
        ] {
            let agent = verdict.name.as_deref().filter(|_| admission.is_verified);
            let refusal = rules.iter().find_map(|rule| refusal_by(rule, admission, agent, &settings)).or_else(|| {
                let denial = policy
                    .admit_to_paths(&rules, agent, Payer { client: request.client, now: now.monotonic, till })
                    .err()?;
                Some(explain(denial, now.monotonic, || Refusal::new(Outcome::Blocked, "the path is closed")))
            });
            if let Some(refusal) = refusal {
                return verdict.overrule(Refusal { ground: Ground::Path, ..refusal }, mode);
            }
        }
    }
}

/// `agent` is the name of a verified one.
fn refusal_by(rule: &PathRule, admission: Admission, agent: Option<&str>, settings: &Settings) -> Option<Refusal> {
    let is_named = |subject: Subject<'_>| {
        let instance = subject.instance.to_ascii_lowercase();
        rule.subjects
            .iter()
            .any(|pattern| pattern.matches(settings.vendors.resolve(Subject { instance: &instance, ..subject })))
    };
    if admission.class >= rule.class && (rule.subjects.is_empty() || agent.map(Subject::split).is_some_and(is_named)) {
        return None;
    }
    let whom =
        if rule.class == Class::Verified || !rule.subjects.is_empty() { "verified agents" } else { "a higher class" };
    Some(match agent {
        Some(_) => Refusal::new(Outcome::Blocked, format!("{} is not open to this agent", rule.name)),
        None => Refusal::new(admission.outcome, format!("{} is only for {whom}", rule.name)).with(Hint::Sign),
    })
}
