//! The state that all of the daemon's threads share.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use saip_common::maps::AnswerRate;
use saip_crawlers::ranges::RangeList;
use saip_ed25519::Verifier;
use saip_limits::ClientNetwork;
use saip_limits::clock::{Now, monotonic};
use saip_policy::{
    Access, Facts, NetworkRules, NewConnections, Offence, Order, Policy, SelectorRules, SenderAnswers, ShutOuts,
};
use saip_proxy::ManagedCertificates;
use saip_verify::Caller;
use saip_verify::internal::{
    Confirmer, Directories, Dns, FirstUse, Nonces, RangeLists, Recent, Registries, Request, Resources,
};
use tokio::runtime::Handle;

use crate::config::Config;
use crate::fleet::{FleetConfig, FleetStore, Health};
use crate::kernel::{Kernel, SubjectHasher, Throttled};
use crate::report::{Logs, QueueCounts, RecentLimits, Report};
use crate::robots_cache::RobotsCache;
use crate::rulebook::Rulebook;
use crate::snapshot::Snapshot;
use crate::state::{Ledgers, Store};
use crate::successor::Successor;

pub struct Node {
    pub settings: ArcSwap<Snapshot>,
    pub verification: Arc<Resources>,
    pub ledgers: Arc<Ledgers>,
    pub policy: Policy,
    pub fleet: Option<(Arc<FleetConfig>, Arc<Health>)>,
    pub throttled: Throttled,
    pub answers: AnswerRate,
    pub sender_answers: SenderAnswers,
    pub networks: ArcSwap<NetworkRules>,
    /// The published ranges of search crawlers, as far as they are known.
    pub search_ranges: ArcSwap<RangeList>,
    pub selectors: ArcSwap<SelectorRules>,
    pub robots: RobotsCache,
    pub certificates: Arc<ManagedCertificates>,
    /// `None` unless `kernel.shut_out` is on.
    pub shut_outs: Option<ShutOuts>,
    pub new_connections: Option<NewConnections>,
    pub recent_limits: RecentLimits,
    pub queue_counts: Arc<QueueCounts>,
    pub subject_hasher: SubjectHasher,
    pub kernel: Option<Kernel>,
    pub report: Arc<Report>,
}

impl Node {
    pub fn new(
        config: &Config,
        store: &Arc<Store>,
        subject_hasher: SubjectHasher,
        kernel: Option<Kernel>,
        dns_runtime: Handle,
        logs: Logs,
        now: Now,
    ) -> anyhow::Result<Self> {
        let ledgers = Arc::new(Ledgers::load(store.clone())?);
        let open_journal = if store.is_writer() { Nonces::with_journal } else { Nonces::following_journal };
        let nonces = Nonces::in_memory(config.max_nonces, config.windows.longest());
        let nonces = open_journal(nonces, &config.state_dir.join("nonces"), config.workers, now.unix())?;
        let dns = Dns::with_hash(&config.dns, dns_runtime.clone(), nonces.derive_hash("dns"));
        let lists =
            RangeLists::new(config.directories.clone(), dns.clone(), dns_runtime.clone(), Some(config.ranges_dir()));
        let verification = Resources {
            crawlers: Confirmer::new(lists, dns.clone(), dns_runtime.clone()),
            registries: Registries::new(&config.registries, dns_runtime.clone(), nonces.derive_hash("registries")),
            directories: Directories::new(config.directories.clone(), dns.clone(), dns_runtime),
            dns,
            first_use: Arc::new(FirstUse::load(Some(store.clone()))?),
            ed25519: Arc::new(start_verifier(config)),
            nonces: Arc::new(nonces),
            sequences: ledgers.instances.clone(),
            recent: Recent::default(),
        };
        let Rulebook { settings, networks, selectors } = Rulebook::read(config, store)?;
        let answers = AnswerRate::per_second(config.kernel.answers_per_second);
        Ok(Self {
            settings: ArcSwap::from_pointee(settings),
            verification: Arc::new(verification),
            ledgers,
            policy: Policy::new(config.fleet.is_some()),
            fleet: config.fleet.clone().map(|fleet| (fleet, Arc::default())),
            throttled: Throttled::new(answers),
            answers,
            sender_answers: SenderAnswers::new(config.kernel.answers_per_second),
            search_ranges: ArcSwap::default(),
            networks: ArcSwap::from_pointee(networks),
            selectors: ArcSwap::from_pointee(selectors),
            robots: RobotsCache::default(),
            certificates: Arc::default(),
            shut_outs: config.kernel.shut_out.then(ShutOuts::default),
            new_connections: config.kernel.new_connections.map(NewConnections::new),
            recent_limits: RecentLimits::default(),
            queue_counts: Arc::default(),
            subject_hasher,
            kernel,
            report: Report::new(config.workers, logs, config.dashboard().is_some()).into(),
        })
    }

    /// Goes by these from now on.
    pub fn follow(&self, Rulebook { mut settings, networks, selectors }: Rulebook) {
        // The nonce cache was made for the windows that the daemon started with.
        settings.verify.windows = self.settings.load().verify.windows;
        self.settings.store(settings.into());
        self.networks.store(networks.into());
        self.selectors.store(selectors.into());
    }

    /// Reads what another daemon has changed of the live rules, and of the keys that are trusted on first use.
    pub fn follow_stored_rules(&self) -> anyhow::Result<()> {
        let store = &self.ledgers.store;
        self.follow(Rulebook::renew(&self.settings.load(), &self.networks.load(), &self.selectors.load(), store)?);
        self.verification.first_use.catch_up()
    }

    /// Whether it is in a fleet whose store does not answer.
    pub fn is_store_down(&self) -> bool {
        self.fleet.as_ref().is_some_and(|(_, health)| !health.is_up())
    }

    /// The daemon that has taken over from this one.
    pub fn successor(&self) -> Option<&Successor> {
        self.ledgers.successor.get()
    }

    /// Hands `work` what a decision goes by, under the rules of this moment. That is without scores and robots.txt.
    pub fn with_facts<T>(
        &self,
        request: &Request<'_>,
        caller: &Caller,
        now: Now,
        work: impl FnOnce(Facts<'_>) -> T,
    ) -> T {
        let settings = self.settings.load();
        work(Facts {
            request,
            caller,
            scores: &[],
            settings: &settings.policy,
            networks: &self.networks.load(),
            selectors: &self.selectors.load(),
            asns: settings.verify.asns.as_deref(),
            robots: None,
            vendors: &settings.verify.vendors,
            throttled_until: &|id| self.throttled.until(id, now.monotonic),
            now,
        })
    }

    /// A connection to the fleet's store for this thread.
    pub fn fleet_store(&self) -> Option<std::rc::Rc<FleetStore>> {
        let (config, health) = self.fleet.clone()?;
        Some(FleetStore::start(config, health, self.ledgers.leads.clone(), self.ledgers.members.clone()))
    }

    /// The kernel programs, unless they are not loaded or have been switched off.
    pub fn working_kernel(&self) -> Option<&Kernel> {
        self.kernel.as_ref().filter(|kernel| kernel.is_working())
    }

    /// Whether an address is always answered: it is never dropped, banned, slowed or held to a rate of connections.
    pub fn is_spared(&self, address: IpAddr, now: Now) -> bool {
        self.networks.load().access(address, now).is_some_and(Access::allows)
            || self.search_ranges.load().contains(address)
    }

    /// Tells the kernel that a client is banned or slowed, or that it no longer is.
    pub fn publish_shut_out(&self, client: ClientNetwork, order: Option<Order>) {
        if let Some(kernel) = &self.kernel {
            kernel.set_shut_out(client, order);
        }
    }

    /// For when the rule behind a ban or a slowdown may be gone. If it is not, the client is soon back under one.
    pub fn lift_shut_outs_under_rules(&self) {
        self.lift_shut_outs(|_, offence| offence.rests_on_rules());
    }

    /// Ends the bans and slowdowns that `picks`, and gives their number.
    pub fn lift_shut_outs(&self, picks: impl Fn(ClientNetwork, &Offence) -> bool) -> usize {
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
