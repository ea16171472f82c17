//! Carries out the commands that come over the admin socket.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use saip_limits::clock::{Now, monotonic};
use saip_policy::{
    Access, Action, ActionSpec, CrawlerName, Origin, Rule, Selector, SelectorRule, Target, Verb, pattern_mistake,
};
use saip_proto::{AgentId, Pattern, Penalty};

use super::agents::AgentControl;
use super::answers::answer_all;
use super::live_rules::{Change, LiveRules};
use super::process::Process;
use super::protocol::{Command, Done, Reply};
use super::reload::Reloader;
use super::selectors::unstored;
use super::{CrawlerStatus, ProcessState, Status};
use crate::config::{Remedy, crawler_warning, resolve_selector, selector_of, selector_warning, subject_warning};
use crate::fleet::FleetStore;
use crate::node::Node;
use crate::snapshot::Snapshot;
use crate::state::NewRule;
use crate::successor::Answers;

pub struct Control {
    pub node: Arc<Node>,
    pub process: ProcessState,
    pub rules: Rc<LiveRules>,
    pub reloader: Rc<Reloader>,
    pub fleet: Option<Rc<FleetStore>>,
}

impl Control {
    pub fn status(&self) -> Status {
        Status::gather(&self.node, &self.process, self.reloader.reloads())
    }

    pub fn crawlers(&self) -> Vec<CrawlerStatus> {
        CrawlerStatus::all(&self.node.settings.load().verify.crawlers, self.node.verification.crawlers.lists())
    }

    pub(super) async fn run(&self, command: Command) -> Result<Reply> {
        let settings = self.node.settings.load_full();
        let agents = AgentControl { node: &self.node, settings: &settings, fleet: self.fleet.as_deref() };
        Ok(match command {
            Command::Status => Reply::Status(Box::new(self.status().with_lists(&self.node))),
            Command::Callers => Reply::Callers(Box::new(self.status()), self.node.report.callers.look(monotonic())),
            Command::Crawlers => Reply::Crawlers(self.crawlers()),
            Command::Scores { subject } => Reply::Scores(agents.scores(&subject.parse()?)),
            Command::Sequence { id } => {
                Reply::Done(Done::without_warnings(agents.next_sequence(AgentId::parse(&id)?).await?.to_string()))
            }
            Command::Process => {
                Reply::Process(Process::this(self.reloader.reloads().pending.remedy == Some(Remedy::TakeOver))?)
            }
            Command::TakeOver => bail!("the daemon is stopping, or has just been replaced"),
            Command::Queries { queries } => {
                let answers = answer_all(&self.node, &self.process.auth_cache, queries).await;
                Reply::Answers(Answers { rules_version: self.reloader.rules_version(), answers })
            }
            Command::Reload => Reply::Done(Done {
                warnings: self.reloader.reload().await?,
                message: "reloaded the configuration".into(),
            }),
            Command::Add { subject, rule, for_ms } => {
                self.run_change(self.add(&settings, &subject, rule, for_ms)).await?
            }
            Command::Clear { subject } => self.run_change(self.clear(&agents, &subject)).await?,
            Command::Forget { id } => {
                self.run_change(async { agents.forget(AgentId::parse(&id)?).await.map(Done::without_warnings) }).await?
            }
            Command::ResetScores { subject } => {
                let pattern = settings.verify.vendors.resolve_pattern(&subject.parse()?);
                let reset = async {
                    let count = self.reset_scores(&agents, &pattern, Penalty::None).await?;
                    Ok(Done::without_warnings(format!(
                        "{pattern} ({}): reset {count} of the scores",
                        pattern.describe()
                    )))
                };
                self.run_change(reset).await?
            }
        })
    }

    async fn run_change(&self, change: impl Future<Output = Result<Done>>) -> Result<Reply> {
        let _lock = self.rules.lock().await;
        let done = change.await?;
        self.rules.notify_workers().await;
        tracing::info!("{}", done.message);
        Ok(Reply::Done(done))
    }

    async fn add(&self, settings: &Snapshot, subject: &str, spec: ActionSpec, for_ms: Option<u64>) -> Result<Done> {
        let target = read(subject, settings)?;
        let target = self.crawler_meant(&target, settings).map_or(target, Target::Selector).under(spec.action);
        let action = spec.check().map_err(anyhow::Error::msg)?;
        ensure!(
            action != Action::Revoke || for_ms.is_none(),
            "only `clear` lifts a revocation; for a limited time, use `block --for`"
        );
        let now = Now::read();
        let expires_ms = for_ms.map(|lifetime| now.unix_ms.saturating_add(lifetime).min(i64::MAX as u64));
        let fleet = self.rules.shared(self.fleet.as_deref());
        let mut done = match &target {
            Target::Network(network) => {
                Access::of(&spec).map_err(anyhow::Error::msg)?;
                fleet.share(&target, &spec, expires_ms).await?;
                self.rules.networks().add(*network, &spec, expires_ms)?
            }
            Target::Selector(selector) => {
                let (crawlers, has_asns) = (&settings.verify.crawlers, settings.verify.asns.is_some());
                let rule = resolve_selector(selector.clone(), crawlers, has_asns)
                    .and_then(|selector| SelectorRule::from_spec(selector, &spec, unstored(expires_ms)))
                    .map_err(anyhow::Error::msg)?;
                fleet.share(&Target::Selector(rule.selector.clone()), &spec, expires_ms).await?;
                self.rules.selectors().add(rule.clone())?;
                let warnings = selector_warning(&rule, crawlers)
                    .into_iter()
                    .chain(self.rules.selectors().overruling(&rule))
                    .chain(only_observing(settings));
                let message = format!("{} ({}): {rule}", rule.selector, rule.selector.describe());
                Done { message, warnings: warnings.collect() }
            }
            Target::Subject(pattern) => {
                spec.check_for_identity().map_err(anyhow::Error::msg)?;
                let typed = subject.parse()?;
                pattern_mistake(&typed).map_or(Ok(()), |mistake| Err(anyhow::Error::msg(mistake)))?;
                let spellings = spellings_to_store(settings, &typed, pattern, &spec);
                for spelling in &spellings {
                    fleet.share(&Target::Subject(spelling.clone()), &spec, expires_ms).await?;
                }
                let added = NewRule { spellings: &spellings, spec: &spec, expires_ms };
                self.rules
                    .change(settings, &[Change::new(settings, pattern, |old| replaces(&spec, old), Some(added))])?;
                Done {
                    message: format!("{pattern} ({}): {action}{}", pattern.describe(), spec.mode.remark()),
                    warnings: warnings_on_new_rule(settings, &typed, pattern, &spec, now),
                }
            }
        };
        if let Some(lifetime) = for_ms {
            done.message += &format!(", for {}", humantime::format_duration(Duration::from_millis(lifetime)));
        }
        Ok(done)
    }

    async fn clear(&self, agents: &AgentControl<'_>, subject: &str) -> Result<Done> {
        let (settings, target) = (agents.settings, read(subject, agents.settings)?);
        match target {
            Target::Selector(selector) => self.clear_selector(selector, settings).await.map(|(done, _)| done),
            Target::Network(network) => {
                self.rules.shared(self.fleet.as_deref()).withdraw(&target, settings).await?;
                let (selectors, selector) = (self.rules.selectors(), Selector::Network(network));
                let mut done = self.rules.networks().clear(network, selectors.clear(&selector)?)?;
                done.warnings.extend(selectors.still_in_file(&selector));
                Ok(done)
            }
            // A plain name may have rules as a vendor's and as a crawler's, whichever it would mean now.
            Target::Subject(pattern) => {
                let name = Selector::Crawler(CrawlerName(subject.trim().into()));
                let is_ruled = self.node.selectors.load().all().iter().any(|rule| rule.selector == name);
                let (as_vendor, had_rules) = self.clear_subject(agents, &pattern).await?;
                if !is_ruled && settings.verify.crawlers.named(subject.trim()).is_none() {
                    return Ok(as_vendor);
                }
                Ok(match (self.clear_selector(name, settings).await?, had_rules) {
                    ((_, false), true) => as_vendor,
                    ((as_crawler, _), false) => as_crawler,
                    ((as_crawler, true), true) => as_crawler.and(as_vendor),
                })
            }
        }
    }

    /// Also says whether there was anything to clear.
    async fn clear_selector(&self, typed: Selector, settings: &Snapshot) -> Result<(Done, bool)> {
        let selector = resolve_selector(typed.clone(), &settings.verify.crawlers, true).unwrap_or(typed);
        self.rules.shared(self.fleet.as_deref()).withdraw(&Target::Selector(selector.clone()), settings).await?;
        let actions = self.rules.selectors().clear(&selector)?;
        let message = format!("{selector} ({}): {}", selector.describe(), Done::of_clearing(&actions));
        Ok((Done { message, warnings: self.rules.selectors().still_in_file(&selector) }, !actions.is_empty()))
    }

    /// Also says whether there was anything to clear.
    async fn clear_subject(&self, agents: &AgentControl<'_>, pattern: &Pattern) -> Result<(Done, bool)> {
        let settings = agents.settings;
        self.rules.shared(self.fleet.as_deref()).withdraw(&Target::Subject(pattern.clone()), settings).await?;
        let change = Change::new(settings, pattern, |_| true, None);
        let mut actions: Vec<_> = change.removed.iter().map(|rule| rule.action.to_string()).collect();
        self.rules.change(settings, &[change])?;
        actions.sort();
        actions.dedup();
        // `clear` lifts what is on exactly this subject, and a score is one instance's.
        if pattern.fields().instance != Pattern::ANY && self.reset_scores(agents, pattern, Penalty::Block).await? > 0 {
            actions.push("its score".into());
        }
        let done = Done::of_clearing(&actions);
        let mut warnings = Vec::from_iter(still_refused(settings, pattern, Now::read()));
        let from_file = settings.policy.rules.on(pattern).into_iter().filter(|rule| !rule.refuses());
        warnings.extend(from_file.map(|rule| format!("the configuration file still says: {}", rule.action)));
        Ok((Done { message: format!("{pattern} ({}): {done}", pattern.describe()), warnings }, !actions.is_empty()))
    }

    /// The crawler that a plain name stands for, unless a vendor of that name is known.
    fn crawler_meant(&self, target: &Target, settings: &Snapshot) -> Option<Selector> {
        let (Target::Subject(pattern), verify) = (target, &settings.verify) else { return None };
        let (name, vendor) = (pattern.to_string(), pattern.fields().vendor);
        let is_vendor = verify.vendors.spellings(vendor).count() > 1
            || verify.pinned.names_vendor(vendor)
            || self.node.verification.first_use.trusted_key(&name).is_some();
        verify.crawlers.named(&name).filter(|_| !is_vendor).map(|crawler| selector_of(crawler))
    }

    async fn reset_scores(&self, agents: &AgentControl<'_>, pattern: &Pattern, least: Penalty) -> Result<usize> {
        let count = agents.reset_scores(pattern, least).await?;
        if count > 0 {
            self.rules.withdraw_sanctions();
        }
        Ok(count)
    }
}

/// With its vendor resolved.
fn read(subject: &str, settings: &Snapshot) -> Result<Target> {
    Ok(match subject.parse().map_err(anyhow::Error::msg)? {
        Target::Subject(pattern) => Target::Subject(settings.verify.vendors.resolve_pattern(&pattern)),
        other => other,
    })
}

fn replaces(new: &ActionSpec, old: &Rule) -> bool {
    old.origin != Origin::File && new.replaces(&old.spec())
}

/// The patterns under which a new rule is stored. `pattern` is `typed` with its vendor resolved.
fn spellings_to_store(settings: &Snapshot, typed: &Pattern, pattern: &Pattern, spec: &ActionSpec) -> Vec<Pattern> {
    let mut spellings = BTreeSet::from([pattern.clone()]);
    // The fleet has a row for each spelling of a replaced rule, and each has to be overwritten.
    let held = settings.policy.rules.on(pattern);
    spellings.extend(held.iter().filter(|old| replaces(spec, old)).map(|old| old.stored_pattern()));
    // A restriction is stored as it was typed too, so that it still holds when a short vendor gets another domain.
    if spec.action != Verb::Allow && settings.verify.vendors.knows(typed.fields().vendor) {
        spellings.insert(typed.clone());
    }
    spellings.into_iter().collect()
}

/// The ways in which a rule may not do what the operator expects.
fn warnings_on_new_rule(
    settings: &Snapshot,
    typed: &Pattern,
    pattern: &Pattern,
    spec: &ActionSpec,
    now: Now,
) -> Vec<String> {
    let general = subject_warning(typed, &settings.verify.vendors, &settings.verify.pinned);
    let mut warnings = Vec::from_iter(crawler_warning(pattern, &settings.verify.crawlers, general));
    if pattern.fields().instance.is_empty() {
        warnings
            .push(format!("this covers only the id `{pattern}` itself; for the whole vendor, write `{pattern}.*.*`"));
    }
    if !matches!(spec.action, Verb::Block | Verb::Revoke) || !spec.mode.is_enforced() {
        warnings.extend(still_refused(settings, pattern, now));
    }
    warnings.extend(only_observing(settings));
    warnings
}

fn only_observing(settings: &Snapshot) -> Option<String> {
    (!settings.policy.mode.is_enforced()).then(|| "the edge has mode = \"observe\", so it refuses nothing".into())
}

/// A warning if everything that the pattern matches is refused by some rule.
fn still_refused(settings: &Snapshot, pattern: &Pattern, now: Now) -> Option<String> {
    let rule = settings.block_on(pattern.fields(), now)?;
    let fix = match rule.origin {
        Origin::File => "it is in the configuration file".into(),
        Origin::Live { .. } => format!("`saip-edge clear '{}'` lifts it", rule.pattern),
    };
    Some(format!("it is still refused, by the rule `{} {}`; {fix}", rule.action, rule.pattern))
}
