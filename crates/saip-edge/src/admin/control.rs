//! Changes the rules while the daemon runs. A change is stored, then made in the daemon, then in the
//! kernel, and only then acknowledged.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::mem::discriminant;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use saip_proto::{AgentId, Pattern, Penalty};

use super::agents::AgentControl;
use super::networks::NetworkControl;
use super::protocol::{Command, Reply};
use super::{Gauges, Status};
use crate::clock::Now;
use crate::config::{Config, vendor_warning};
use crate::front::Notifier;
use crate::pipeline::{Settings, Shared};
use crate::policy::{self, Action, ActionSpec, Caller, NetworkRules, Origin, Rule, Target};
use crate::state::Store;

pub struct Control {
    shared: Arc<Shared>,
    store: Arc<Store>,
    gauges: Gauges,
    workers: Notifier,
    /// When a live rule on each pattern ends, in Unix milliseconds.
    expiries: RefCell<BTreeSet<(u64, Pattern)>>,
}

impl Control {
    pub fn new(shared: Arc<Shared>, store: Arc<Store>, gauges: Gauges, workers: Notifier) -> Self {
        let control = Self { shared, store, gauges, workers, expiries: RefCell::default() };
        control.publish_all();
        control
    }

    pub fn status(&self) -> Status {
        Status::gather(&self.shared, &self.gauges)
    }

    pub(super) async fn run(&self, command: Command) -> Result<Reply> {
        let settings = self.shared.settings.load_full();
        let agents = AgentControl { shared: &self.shared, settings: &settings };
        let read = |subject: &str| subject.parse::<Target>().map_err(anyhow::Error::msg);
        let (message, warnings) = match command {
            Command::Status => return Ok(Reply::Status(Box::new(self.status().with_lists(&self.shared)))),
            Command::Add { subject, rule, for_ms } => {
                let expires_ms =
                    for_ms.map(|lifetime| Now::read().unix_ms.saturating_add(lifetime).min(i64::MAX as u64));
                let (message, warnings) = match read(&subject)? {
                    Target::Subject(pattern) => {
                        self.add(&settings, &settings.vendors.resolve_pattern(&pattern), &rule, expires_ms)?
                    }
                    Target::Network(network) => self.networks().add(network, &rule, expires_ms)?,
                };
                let lifetime = for_ms
                    .map(|lifetime| format!(", for {}", humantime::format_duration(Duration::from_millis(lifetime))));
                (message + &lifetime.unwrap_or_default(), warnings)
            }
            Command::Clear { subject } => match read(&subject)? {
                Target::Subject(pattern) => self.clear(&settings, &settings.vendors.resolve_pattern(&pattern))?,
                Target::Network(network) => self.networks().clear(network)?,
            },
            Command::Forget { id } => (agents.forget(AgentId::parse(&id)?)?, Vec::new()),
            Command::Scores { subject } => return Ok(Reply::Scores(agents.scores(&subject.parse()?))),
            Command::ResetScores { subject } => {
                let pattern = settings.vendors.resolve_pattern(&subject.parse()?);
                let count = self.reset_scores(&settings, &pattern, Penalty::None)?;
                (format!("{pattern} ({}): reset {count} of the scores", pattern.describe()), Vec::new())
            }
            Command::Sequence { id } => {
                return Ok(Reply::Done {
                    message: agents.next_sequence(AgentId::parse(&id)?).to_string(),
                    warnings: Vec::new(),
                });
            }
        };
        self.workers.rules_changed().await;
        tracing::info!("{message}");
        Ok(Reply::Done { message, warnings })
    }

    /// Takes the rules, keys, vendors and classes of a new configuration. Live rules stay.
    pub async fn reload(&self, config: &Config) -> Result<()> {
        let networks = NetworkRules::new(config.network_rules.iter().copied().chain(self.store.network_rules()?));
        // The nonce cache was made for the windows that the daemon started with.
        let windows = self.shared.settings.load().windows;
        self.shared.settings.store(Arc::new(Settings { windows, ..Settings::new(config, self.store.rules()?) }));
        self.shared.networks.store(Arc::new(networks));
        self.publish_all();
        self.workers.rules_changed().await;
        Ok(())
    }

    /// Clears away the live rules that have ended. They had no effect from that moment.
    pub fn expire(&self, now: Now) -> Result<()> {
        let settings = self.shared.settings.load();
        let due: Vec<_> = self
            .expiries
            .borrow()
            .iter()
            .take_while(|(expires, _)| *expires <= now.unix_ms)
            .take(1000)
            .cloned()
            .collect();
        for expiry in due {
            self.change(&settings, &expiry.1, |rule| !rule.is_in_force(now), None)?;
            self.expiries.borrow_mut().remove(&expiry);
        }
        self.networks().expire(now)
    }

    fn networks(&self) -> NetworkControl<'_> {
        NetworkControl { shared: &self.shared, store: &self.store }
    }

    fn add(
        &self,
        settings: &Settings,
        pattern: &Pattern,
        spec: &ActionSpec,
        expires_ms: Option<u64>,
    ) -> Result<(String, Vec<String>)> {
        let (action, now) = (spec.check().map_err(anyhow::Error::msg)?, Now::read());
        ensure!(
            action != Action::Revoke || expires_ms.is_none(),
            "only `clear` lifts a revocation; for a limited time, use `block --for`"
        );

        self.change(
            settings,
            pattern,
            |rule| discriminant(&rule.action) == discriminant(&action),
            Some((action, expires_ms)),
        )?;
        self.expiries.borrow_mut().extend(expires_ms.map(|expires| (expires, pattern.clone())));

        let mut warnings = Vec::from_iter(vendor_warning(pattern, &settings.pinned));
        if pattern.fields().instance.is_empty() {
            warnings.push(format!(
                "this covers only the id `{pattern}` itself; for the whole vendor, write `{pattern}.*.*`"
            ));
        }
        if !matches!(action, Action::Block | Action::Revoke) {
            warnings.extend(still_refused(settings, pattern, now));
        }
        Ok((format!("{pattern} ({}): {action}", pattern.describe()), warnings))
    }

    fn clear(&self, settings: &Settings, pattern: &Pattern) -> Result<(String, Vec<String>)> {
        let cleared = self.change(settings, pattern, |_| true, None)?;
        let mut actions: Vec<_> = cleared.iter().map(|rule| rule.action.to_string()).collect();
        // `clear` lifts what is on exactly this subject, and a score is one instance's.
        if pattern.fields().instance != Pattern::ANY && self.reset_scores(settings, pattern, Penalty::Block)? > 0 {
            actions.push("its score".into());
        }
        let done =
            if actions.is_empty() { "no live rule to clear".into() } else { format!("cleared {}", actions.join("; ")) };
        let mut warnings = Vec::from_iter(still_refused(settings, pattern, Now::read()));
        let from_file = settings.rules.on(pattern).into_iter().filter(|rule| !rule.refuses());
        warnings.extend(from_file.map(|rule| format!("the configuration file still says: {}", rule.action)));
        Ok((format!("{pattern} ({}): {done}", pattern.describe()), warnings))
    }

    fn reset_scores(&self, settings: &Settings, pattern: &Pattern, least: Penalty) -> Result<usize> {
        let count = AgentControl { shared: &self.shared, settings }.reset_scores(pattern, least)?;
        if count > 0 {
            self.shared.throttled.reset(|id| self.shared.withdraw_throttle(id));
            self.pardon();
        }
        Ok(count)
    }

    /// Removes the live rules on a pattern that `is_unwanted` picks, adds one, and gives those removed.
    fn change(
        &self,
        settings: &Settings,
        pattern: &Pattern,
        is_unwanted: impl Fn(&Rule) -> bool,
        added: Option<(Action, Option<u64>)>,
    ) -> Result<Vec<Arc<Rule>>> {
        let row = |rule: &Rule| match rule.origin {
            Origin::Live { row, .. } if is_unwanted(rule) => Some(row),
            _ => None,
        };
        let (rows, removed): (Vec<_>, Vec<_>) =
            settings.rules.on(pattern).into_iter().filter_map(|rule| Some((row(&rule)?, rule))).unzip();
        if rows.is_empty() && added.is_none() {
            return Ok(removed);
        }
        let stored = self.store.change_rules(&rows, added.map(|(action, expires_ms)| (pattern, action, expires_ms)));
        let new_row = stored.context("nothing has changed, because it could not be stored")?;
        settings.rules.edit(pattern, |rules| {
            rules.retain(|rule| row(rule).is_none());
            rules.extend(added.map(|(action, expires_ms)| {
                Arc::new(Rule::new(pattern.clone(), action, Origin::Live { row: new_row, expires_ms }))
            }));
        });
        self.shared.throttled.reset(|id| self.shared.withdraw_throttle(id));
        if !matches!(added, Some((Action::Block | Action::Revoke, _))) {
            self.pardon();
        }
        if let Some(kernel) = &self.shared.kernel {
            kernel.sync_pattern(pattern, &settings.rules, &settings.vendors, Now::read());
        }
        Ok(removed)
    }

    fn publish_all(&self) {
        let settings = self.shared.settings.load();
        self.expiries.replace(
            settings.rules.all().iter().filter_map(|rule| Some((rule.expires_ms()?, rule.pattern.clone()))).collect(),
        );
        self.shared.throttled.reset(|id| self.shared.withdraw_throttle(id));
        self.pardon();
        self.networks().publish();
        if let Some(kernel) = &self.shared.kernel {
            kernel.sync_all(&settings.rules, &settings.vendors, Now::read());
        }
    }

    /// The rule for which a subject's address was shut out may be gone. If not, it is soon shut out again.
    fn pardon(&self) {
        self.shared.lift_shut_outs(|_, cause| cause != Caller::Anyone);
    }
}

/// A warning if everything that the pattern matches is refused by some rule.
fn still_refused(settings: &Settings, pattern: &Pattern, now: Now) -> Option<String> {
    let rules = settings.rules.matching(pattern.fields(), now);
    let rule = policy::refusal_before_proof(&rules)?;
    let fix = match rule.origin {
        Origin::File => "it is in the configuration file".into(),
        Origin::Live { .. } => format!("`saip-edge clear '{}'` lifts it", rule.pattern),
    };
    Some(format!("it is still refused, by the rule `{} {}`; {fix}", rule.action, rule.pattern))
}
