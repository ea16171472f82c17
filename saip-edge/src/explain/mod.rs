//! Shows each step of a request's verdict, by running the real pipeline on it.

mod mistakes;
mod offline;

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use mistakes::Variation;
pub use offline::{Offline, SavedRequest};
use saip_limits::clock::Now;
use saip_policy::{Access, Decision, NetworkRule, NetworkRules, Origin, Rule, SelectorRule, SelectorRules, Target};
use saip_proto::{Header, Outcome};
use saip_verify::internal::steps::{self, MISTAKE, SIGNED_AT, Step};
use saip_verify::internal::{SAIP, SequenceState};

use crate::admin;
use crate::admin::protocol::{Command, Done, Reply};
use crate::config::Config;

pub struct Explanation {
    pub steps: Vec<Step>,
    /// Whether the request would be served.
    pub is_served: bool,
}

/// `daemon` is the socket of one whose live rules apply.
pub async fn explain(config: Config, daemon: Option<&Path>, request: &SavedRequest, now: Now) -> Result<Explanation> {
    let offline = Offline::new(config, Now { unix_ms: 0, ..now })?;
    let consulted = daemon.is_some_and(|socket| copy_live_state(&offline, socket, request).is_ok());
    let (decision, mut steps) = steps::record(offline.judge(request, now)).await;
    let is_served = decision.verdict.is_ok();
    let mut known: Vec<_> = steps.extract_if(.., |(heading, _)| *heading == MISTAKE).collect();
    steps.extend(describe(&decision));

    let signed_at =
        steps.iter().rev().find(|(heading, _)| *heading == SIGNED_AT).and_then(|(_, time)| time.parse::<u64>().ok());
    let (mut outcome, mut time) = (decision.outcome(), now);
    if let Some(signed_at) =
        signed_at.filter(|signed_at| outcome == Outcome::TimestampInvalid && signed_at.abs_diff(now.unix()) > 60)
    {
        steps.push((MISTAKE, mistakes::of_clock(signed_at, now.unix())));
        if signed_at < u32::MAX.into() {
            time.unix_ms = signed_at * 1000;
            let (decision, mut later) = steps::record(offline.judge(request, time)).await;
            known.extend(later.extract_if(.., |(heading, _)| *heading == MISTAKE));
            let news: Vec<_> = later.into_iter().filter(|step| !steps.contains(step)).collect();
            steps.push(("", "at the request's own time it goes on:".into()));
            steps.extend(news.into_iter().chain(describe(&decision)));
            outcome = decision.outcome();
        }
    }
    if matches!(outcome, Outcome::Malformed | Outcome::SigInvalid) {
        steps.extend(mistakes::of_encoding(request).map(|mistake| (MISTAKE, mistake.into())));
    }
    if outcome == Outcome::Malformed {
        known.extend(mistakes::of_coverage(request).map(|mistake| (MISTAKE, mistake.into())));
    }
    let has_verified = steps.iter().any(|(heading, text)| *heading == "signature" && text.starts_with("valid"));
    if !known.is_empty() {
        steps.extend(known);
    } else if outcome == Outcome::SigInvalid && has_verified {
        steps.push((MISTAKE, "a signature is good, so look for what has changed since, such as the body".into()));
    } else if outcome == Outcome::SigInvalid {
        steps.push((MISTAKE, wrong_string(&offline, request, time).await));
    }
    steps.retain(|(heading, _)| *heading != SIGNED_AT);
    let live = if consulted { "the daemon's live rules are" } else { "no daemon answers, so live rules are not" };
    steps.push(("note", format!("{live} included; used nonces, rates, scores and robots.txt are not")));
    Ok(Explanation { steps, is_served })
}

async fn wrong_string(offline: &Offline, request: &SavedRequest, now: Now) -> String {
    for Variation { what, request: other } in mistakes::variations(request) {
        let decision = offline.judge(&other, now).await;
        // A token that is for another host is passed over, which leaves the request anonymous.
        use Outcome::{Anonymous, Malformed, SigInvalid, TempError, Throttled};
        if !matches!(decision.outcome(), Anonymous | SigInvalid | Malformed | TempError | Throttled) {
            return format!("the signer has signed {what}; sign exactly what is sent");
        }
    }
    "no common change to the request makes it verify, so compare the signer's key and string with those above".into()
}

fn describe(decision: &Decision) -> impl Iterator<Item = Step> {
    let text = match &decision.verdict {
        Ok(admission) => format!("{}, served as class {}", admission.outcome, admission.class.number()),
        Err(refusal) => {
            format!("{0} ({1}): {2}", decision.outcome(), refusal.cause.status().as_u16(), refusal.cause.detail())
        }
    };
    let violations = decision.notices.iter().flat_map(|notices| notices.of_violations());
    let observed = decision.observed.iter().map(|refusal| ("only observed", refusal.cause.detail().into()));
    violations.map(|notice| ("violation", notice)).chain(observed).chain([("verdict", text)])
}

fn copy_live_state(offline: &Offline, socket: &Path, request: &SavedRequest) -> Result<()> {
    let Reply::Status(status) = admin::ask(socket, &Command::Status)? else {
        anyhow::bail!("the daemon answered another question")
    };
    let (node, mut networks) = (offline.pipeline.node(), Vec::new());
    let mut selectors = node.selectors.load().all().to_vec();
    for rule in status.rules.iter().filter(|rule| rule.live) {
        match rule.subject.parse::<Target>().map_err(anyhow::Error::msg)?.under(rule.action.action) {
            Target::Selector(selector) => {
                selectors.extend(SelectorRule::from_spec(selector, &rule.action, Origin::File).map(Arc::new));
            }
            Target::Subject(pattern) => node
                .settings
                .load()
                .policy
                .rules
                .insert(Arc::new(Rule::from_spec(pattern, &rule.action, Origin::File).map_err(anyhow::Error::msg)?)),
            Target::Network(network) => networks.extend(Access::of(&rule.action).map(|access| NetworkRule {
                network,
                access,
                is_live: true,
                expires_ms: None,
            })),
        }
    }
    node.selectors.store(SelectorRules::new(selectors).into());
    node.networks.store(NetworkRules::new(node.networks.load().all().chain(networks)).into());
    if let Some(Header { id, .. }) = request.headers.get(&SAIP).and_then(|value| Header::parse(value.as_bytes()).ok())
        && let Reply::Done(Done { message, .. }) = admin::ask(socket, &Command::Sequence { id: id.to_string() })?
    {
        let next = message.parse()?;
        let _ = node.ledgers.instances.change(&SequenceState::row_name(id.subject()), |instance| instance.next = next);
    }
    Ok(())
}
