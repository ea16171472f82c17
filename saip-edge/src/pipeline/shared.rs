//! The state that the pipelines of all workers share.

use std::sync::Arc;

use arc_swap::ArcSwap;
use saip_common::maps::AnswerRate;
use saip_ed25519::Verifier;
use saip_limits::ClientNetwork;
use saip_limits::clock::{Now, monotonic};
use saip_policy::{CallerTag, Classes, Mode, NetworkRules, Origin, PathRule, Policy, Rule, RuleSet, ShutOuts};
use saip_verify::internal::{
    Asns, Crawler, Directories, Dns, FirstUse, LastKeys, Nonces, Pinned, Registries, SignatureCache, Stateless,
    Suspects, Vendors,
};
use tokio::runtime::Handle;

use super::Audit;
use super::report::Report;
use crate::config::{Config, WebBotAuth, Windows};
use crate::fleet::{FleetConfig, Health, Link};
use crate::kernel::{Kernel, SubjectHasher, Throttled};
use crate::state::{Ledgers, Store};

pub struct Node {
    pub settings: ArcSwap<Settings>,
    pub dns: Dns,
    pub directories: Directories,
    pub registries: Registries,
    pub last_keys: LastKeys,
    pub remembered: SignatureCache,
    pub first_use: Arc<FirstUse>,
    pub verifier: Arc<Verifier>,
    pub suspects: Suspects,
    pub nonces: Arc<Nonces>,
    pub ledgers: Arc<Ledgers>,
    pub policy: Policy,
    /// The buckets of the rules that are only observed.
    pub trial_policy: Policy,
    pub fleet: Option<(Arc<FleetConfig>, Arc<Health>)>,
    pub throttled: Throttled,
    pub answers: AnswerRate,
    pub networks: ArcSwap<NetworkRules>,
    /// `None` unless `kernel.shut_out` is on.
    pub shut_outs: Option<ShutOuts>,
    pub subject_hasher: SubjectHasher,
    pub kernel: Option<Kernel>,
    pub report: Report,
}

/// What a reload replaces.
pub struct Settings {
    pub mode: Mode,
    pub vendors: Vendors,
    pub pinned: Pinned,
    pub stateless: Stateless,
    pub crawlers: Vec<Crawler>,
    pub asns: Option<Arc<Asns>>,
    pub sequence_window: u64,
    pub windows: Windows,
    pub web_bot_auth: WebBotAuth,
    pub paths: Vec<PathRule>,
    pub classes: Classes,
    /// Those of the file, and the live ones.
    pub rules: RuleSet,
}

impl Node {
    pub fn new(
        config: &Config,
        store: &Arc<Store>,
        (subject_hasher, kernel): (SubjectHasher, Option<Kernel>),
        dns_runtime: Handle,
        audit: Option<Audit>,
        now: Now,
    ) -> anyhow::Result<Self> {
        let replay = (config.max_nonces, config.windows.saip.max(config.windows.apertoid));
        let dns = Dns::new(&config.dns, dns_runtime.clone())?;
        Ok(Self {
            settings: ArcSwap::from_pointee(Settings::new(config, store.rules()?).with_names(&store.registry_names()?)),
            registries: Registries::new(&config.registries, dns_runtime.clone()),
            directories: Directories::new(config.directories.clone(), dns.clone(), dns_runtime),
            dns,
            last_keys: LastKeys::default(),
            remembered: SignatureCache::default(),
            first_use: Arc::new(FirstUse::load(Some(store.clone()))?),
            verifier: Arc::new(start_verifier(config)),
            suspects: Suspects::default(),
            nonces: Arc::new(Nonces::open(&config.state_dir.join("nonces"), replay, config.workers, now.unix())?),
            ledgers: Arc::new(Ledgers::load(store.clone())?),
            policy: Policy::default(),
            trial_policy: Policy::default(),
            fleet: config.fleet.clone().map(|fleet| (fleet, Arc::default())),
            throttled: Throttled::default(),
            answers: AnswerRate::per_second(config.kernel.answers_per_second),
            networks: ArcSwap::from_pointee(NetworkRules::new(
                config.network_rules.iter().copied().chain(store.network_rules()?),
            )),
            shut_outs: config.kernel.shut_out.then(ShutOuts::default),
            subject_hasher,
            kernel,
            report: Report::new(config.workers, audit),
        })
    }

    /// A connection to the fleet's store for this thread.
    pub fn link(&self) -> Option<std::rc::Rc<Link>> {
        self.fleet.clone().map(|(config, health)| Link::start(config, health))
    }

    /// Tells the kernel until when a client is shut out, or that it no longer is.
    pub fn publish_shut_out(&self, client: ClientNetwork, until: Option<u64>) {
        if let Some(kernel) = &self.kernel {
            kernel.set_shut_out(client, until);
        }
    }

    /// Ends the shut-outs that `picks`, and gives their number.
    pub fn lift_shut_outs(&self, picks: impl Fn(ClientNetwork, CallerTag) -> bool) -> usize {
        let withdraw = |client| self.publish_shut_out(client, None);
        self.shut_outs.as_ref().map_or(0, |shut_outs| shut_outs.lift(picks, monotonic(), withdraw))
    }

    /// Takes an id out of the kernel's THROTTLE map.
    pub fn withdraw_throttle(&self, id: &str) {
        if let Some(kernel) = &self.kernel {
            kernel.set_throttle(id, None);
        }
    }
}

impl Settings {
    pub fn new(config: &Config, live_rules: Vec<Rule>) -> Self {
        let rules = RuleSet::default();
        let from_file = config
            .rules
            .iter()
            .map(|(pattern, action, mode)| Rule { mode: *mode, ..Rule::new(pattern.clone(), *action, Origin::File) });
        for rule in from_file.chain(live_rules) {
            // A short vendor may have been given its domain since a live rule was made.
            rules.insert(Arc::new(Rule { pattern: config.vendors.resolve_pattern(&rule.pattern), ..rule }));
        }
        Self {
            mode: config.mode,
            vendors: config.vendors.clone(),
            pinned: config.pinned.clone(),
            stateless: config.stateless,
            crawlers: config.crawlers.clone(),
            asns: config.asns.clone(),
            sequence_window: config.sequence_window,
            windows: config.windows,
            web_bot_auth: config.web_bot_auth.clone(),
            paths: config.paths.clone(),
            classes: config.classes,
            rules,
        }
    }

    /// With the short names that registries have given domains. What the configuration says of a name comes first.
    pub fn with_names(&self, names: &[(String, String)]) -> Self {
        let (mut vendors, mut paths, rules) = (self.vendors.clone(), self.paths.clone(), RuleSet::default());
        for (short, domain) in names {
            if !vendors.knows(short) && !self.pinned.names_vendor(short) {
                vendors.insert(short.clone(), domain.clone());
            }
        }
        paths
            .iter_mut()
            .flat_map(|rule| &mut rule.subjects)
            .for_each(|pattern| *pattern = vendors.resolve_pattern(pattern));
        for rule in self.rules.all() {
            rules.insert(Arc::new(Rule {
                mode: rule.mode,
                ..Rule::new(vendors.resolve_pattern(&rule.pattern), rule.action, rule.origin)
            }));
        }
        let (pinned, crawlers, asns, web_bot_auth) =
            (self.pinned.clone(), self.crawlers.clone(), self.asns.clone(), self.web_bot_auth.clone());
        Self { vendors, paths, rules, pinned, crawlers, asns, web_bot_auth, ..*self }
    }
}

fn start_verifier(config: &Config) -> Verifier {
    let budget = config.limits.key_table_bytes;
    let verifier =
        config.backend.map_or_else(|| Verifier::new(budget), |backend| Verifier::with_backend(budget, backend));
    for failed in verifier.failed_backends() {
        tracing::error!(
            "the {failed} back end has FAILED its self-test and is not used; suspect this processor or its emulator"
        );
    }
    tracing::info!("signatures are verified by the {} back end", verifier.backend());
    verifier
}
