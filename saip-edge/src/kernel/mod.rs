//! The daemon's side of the kernel programs. The daemon decides; they only make refusal cheap, so
//! any failure here leaves the same callers served.

mod block_map;
mod blocks;
mod connections;
mod diagnosis;
mod drops;
mod framing;
mod keys;
mod layout;
mod link;
mod load;
mod networks;
mod ports;
mod status;
mod switches;
mod throttled;
mod xdp;

use std::sync::{Arc, OnceLock};

use anyhow::Result;
use aya::Ebpf;
use aya::maps::lpm_trie::LpmTrie;
use aya::maps::{HashMap, MapData, MapError, PerCpuArray};
use aya_log::EbpfLogger;
use block_map::BlockMap;
use blocks::{Blocks, Change, shape};
use connections::ConnectionBuckets;
pub use diagnosis::missing_capabilities;
use drops::Drops;
use framing::Framings;
use ipnet::IpNet;
pub use keys::SubjectHasher;
pub use layout::{endpoints, flow_key};
use networks::Networks;
use parking_lot::Mutex;
use ports::Ports;
use rustix::io::Errno;
use saip_common::connections::ShutOutEntry;
use saip_common::maps::{Flow, FlowKey, HookCounters, ThrottleEntry, TrieData};
use saip_common::subject::{Fields, Shape, SubjectKey};
use saip_limits::ClientNetwork;
use saip_limits::clock::Now;
use saip_policy::{NetworkRule, Order, Rule, RuleSet};
use saip_proto::{Pattern, Subject};
use saip_proxy::BoundSockets;
use saip_verify::internal::Vendors;
pub use status::{Dropped, KernelStatus};
use switches::SwitchMap;
pub use throttled::{Generation, Throttled};
pub use xdp::{HeldHook, HookMode, XdpHook};

use crate::config::{Config, Listener};

pub struct Kernel {
    hasher: SubjectHasher,
    rules: Mutex<RuleMaps>,
    throttles: Mutex<LpmTrie<MapData, TrieData, ThrottleEntry>>,
    shut_out: Mutex<LpmTrie<MapData, TrieData, ShutOutEntry>>,
    connections: Mutex<ConnectionBuckets>,
    flows: Mutex<HashMap<MapData, FlowKey, Flow>>,
    counters: PerCpuArray<MapData, HookCounters>,
    drops: Mutex<Drops>,
    logger: Mutex<EbpfLogger<&'static dyn log::Log>>,
    xdp: Mutex<Vec<xdp::Attachment>>,
    /// Set when a map could not be kept current, and the programs were switched off.
    fault: OnceLock<String>,
    /// Holds the programs.
    ebpf: Ebpf,
}

#[derive(Clone, Copy)]
pub enum Mark {
    /// It is judged as this subject's.
    Tied(Fields),
    /// It is dropped if it comes before this time, unless it could be a control message and those may pass.
    Muted { until: u64, passes_control: bool },
}

struct RuleMaps {
    blocks: Blocks,
    networks: Networks,
    ports: Ports,
    switches: SwitchMap,
}

impl Kernel {
    /// `live_rules` are those on subjects that are stored, and `hooks` are those of a daemon that this one is to
    /// replace. The error says what is missing.
    pub fn start(
        config: &Config,
        live_rules: usize,
        hasher: &SubjectHasher,
        listeners: &[(&Listener, &BoundSockets)],
        hooks: Vec<HeldHook>,
    ) -> Result<Self, String> {
        Self::load(config, live_rules, hasher, listeners, hooks)
            .map_err(|error| diagnosis::explain(&error, !config.kernel.interfaces.is_empty()))
    }

    /// Whether the XDP program loads. It is attached to nothing.
    pub fn try_xdp(config: &Config) -> Result<(), String> {
        let loaded = load::load(config, 1, &Framings::default(), &SubjectHasher::random().0)
            .and_then(|mut ebpf| xdp::load(&mut ebpf).map(drop));
        loaded.map_err(|error| diagnosis::explain(&error, true))
    }

    fn load(
        config: &Config,
        live_rules: usize,
        hasher: &SubjectHasher,
        listeners: &[(&Listener, &BoundSockets)],
        hooks: Vec<HeldHook>,
    ) -> Result<Self> {
        let hashed = block_map::hash_size(config.rules.subjects.len() + live_rules, config.kernel.max_subjects);
        let framings = Framings::of(&config.kernel.interfaces);
        let mut ebpf = load::load(config, hashed, &framings, &hasher.0)?;
        let xdp = xdp::attach(&mut ebpf, &config.kernel.interfaces, &framings, hooks);
        let mut ports = Ports::new(&mut ebpf)?;
        ports.set(listeners)?;
        ports::attach_filter(&ebpf, listeners)?;
        let blocks =
            BlockMap::new(load::take_map(&mut ebpf, "BLOCK")?, hashed, load::take_map(&mut ebpf, "MORE_BLOCKS")?);
        let rules = RuleMaps {
            blocks: Blocks::new(blocks, config.kernel.max_subjects as usize),
            networks: Networks::new([
                load::take_map(&mut ebpf, "BLOCKED_NETS")?,
                load::take_map(&mut ebpf, "SPARED_NETS")?,
            ]),
            ports,
            switches: SwitchMap::new(load::take_map(&mut ebpf, "SWITCHES")?),
        };

        Ok(Self {
            hasher: hasher.clone(),
            rules: Mutex::new(rules),
            throttles: Mutex::new(load::take_map(&mut ebpf, "THROTTLE")?),
            shut_out: Mutex::new(load::take_map(&mut ebpf, "SHUT_OUT")?),
            connections: Mutex::new(ConnectionBuckets {
                buckets: load::take_map(&mut ebpf, "CONNECTIONS")?,
                limited: load::take_map(&mut ebpf, "LIMITED")?,
                rates: connections::rates(config.kernel.new_connections),
            }),
            flows: Mutex::new(load::take_map(&mut ebpf, "FLOWS")?),
            counters: load::take_map(&mut ebpf, "COUNTERS")?,
            drops: Mutex::new(Drops::new(
                load::take_map(&mut ebpf, "DROPS")?,
                load::take_map(&mut ebpf, "UNREPORTED")?,
            )),
            logger: Mutex::new(EbpfLogger::init(&mut ebpf)?),
            xdp: Mutex::new(xdp),
            fault: OnceLock::new(),
            ebpf,
        })
    }

    pub fn is_working(&self) -> bool {
        self.fault.get().is_none()
    }

    /// A listener whose filter cannot be attached is left to the daemon.
    pub fn set_listeners(&self, listeners: &[(&Listener, &BoundSockets)]) {
        self.change_rules(|maps| maps.ports.set(listeners));
        if let Err(error) = ports::attach_filter(&self.ebpf, listeners) {
            tracing::warn!("cannot attach the socket filter to every listener: {error:#}");
        }
    }

    /// While they are not, the programs pass everything.
    pub fn set_enforcing(&self, is_enforcing: bool) {
        self.change_rules(|maps| maps.switches.set(|switches| switches.is_on = is_enforcing.into()));
    }

    /// Logs each hook that has been lost since the last look.
    pub fn check_xdp_hooks(&self) {
        self.xdp.lock().iter_mut().for_each(xdp::Attachment::check);
    }

    /// As they are now.
    pub fn xdp_hooks(&self) -> Vec<XdpHook> {
        self.check_xdp_hooks();
        self.xdp.lock().iter().map(|attachment| attachment.hook.clone()).collect()
    }

    /// For a daemon that is to replace this one.
    pub fn copy_hooks(&self) -> std::io::Result<Vec<HeldHook>> {
        self.check_xdp_hooks();
        self.xdp.lock().iter().filter_map(xdp::Attachment::copy).collect()
    }

    /// Runs this daemon's program on the hooks that it has been given.
    pub fn claim_hooks(&self) {
        self.xdp.lock().iter_mut().for_each(|attachment| attachment.claim(&self.ebpf));
    }

    /// Each stays attached only if another daemon holds it too.
    pub fn release_hooks(&self) {
        self.xdp.lock().clear();
    }

    /// Brings some patterns up to date.
    pub fn sync_patterns<'a>(
        &self,
        patterns: impl Iterator<Item = &'a Pattern>,
        rules: &RuleSet,
        vendors: &Vendors,
        now: Now,
    ) {
        let mut changes = Vec::new();
        patterns.for_each(|pattern| changes.extend(self.changes(pattern, &rules.on(pattern), vendors, now)));
        self.change_rules(|maps| maps.blocks.apply(&changes, &mut maps.switches));
    }

    /// Brings every pattern up to date.
    pub fn sync_all(&self, rules: &RuleSet, vendors: &Vendors, now: Now) {
        let mut all = rules.all();
        all.sort_unstable_by(|a, b| a.pattern.cmp(&b.pattern));
        let by_pattern = all.chunk_by(|a, b| a.pattern == b.pattern);
        let changes = by_pattern.flat_map(|rules| self.changes(&rules[0].pattern, rules, vendors, now)).collect();
        self.change_rules(|maps| maps.blocks.replace(changes, &mut maps.switches));
    }

    pub fn sync_networks(&self, rules: &[NetworkRule], now: Now) {
        self.change_rules(|maps| maps.networks.replace(rules, &mut maps.switches, now));
    }

    /// Publishes, or withdraws, that an id is out of tokens.
    pub fn set_throttle(&self, id: &str, entry: Option<ThrottleEntry>) {
        if let Some(key) = self.key(Subject::split(id), Shape::EXACT) {
            self.put_whole(&self.throttles, key.words(), entry);
        }
    }

    /// Publishes that a client is banned or slowed, or that it no longer is.
    pub fn set_shut_out(&self, client: ClientNetwork, order: Option<Order>) {
        let entry = order.map(|Order { until, quota, paid_until }| ShutOutEntry {
            until,
            rate: quota.map(connections::rate).unwrap_or_default(),
            paid_until,
        });
        self.put_whole(&self.shut_out, layout::address(client.network().addr()), entry);
    }

    /// Publishes that a client or network has no token for a new connection.
    pub fn empty_bucket(&self, network: IpNet, now: u64) {
        self.connections.lock().empty(network, now);
    }

    /// The clients and networks that have been over their rate of new connections since the last call.
    pub fn take_limited(&self) -> Vec<IpNet> {
        self.connections.lock().take_limited()
    }

    /// Says what becomes of a connection's next request. Without a mark, it passes.
    pub fn set_mark(&self, flow: FlowKey, mark: Option<Mark>) {
        let value = mark.map(|mark| match mark {
            Mark::Tied(subject) => Flow { state: Flow::TIED, subject, ..Flow::default() },
            Mark::Muted { until, passes_control } => {
                let state = if passes_control { Flow::MUTED_BUT_FOR_CONTROL } else { Flow::MUTED };
                Flow { state, muted_until: until, ..Flow::default() }
            }
        });
        self.put(
            &self.flows,
            |map| value.is_some_and(|value| map.insert(flow, value, 0).is_ok()),
            |map| map.remove(&flow),
        );
    }

    /// The connections on which a request has been dropped since the last call.
    pub fn take_drops(&self) -> Vec<FlowKey> {
        self.logger.lock().flush();
        self.drops.lock().take()
    }

    /// The flow, if this connection and not an earlier one between the same ports is the dropped one.
    pub fn dropped_flow(&self, flow: &FlowKey) -> Option<Flow> {
        self.flows.lock().get(flow, 0).ok().filter(|flow| flow.state == Flow::DROPPED)
    }

    pub fn status(&self) -> KernelStatus {
        let dropped =
            |hook| self.counters.get(&hook, 0).map_or(Dropped::total(&[]), |counters| Dropped::total(&counters));
        let (subjects, subjects_left_out) = {
            let blocks = &self.rules.lock().blocks;
            (blocks.held(), blocks.left_out())
        };
        KernelStatus {
            socket_filter: dropped(HookCounters::FILTER),
            xdp: dropped(HookCounters::XDP),
            interfaces: self.xdp_hooks(),
            subjects,
            subjects_left_out,
            fault: self.fault.get().cloned(),
        }
    }

    /// The kernel sees ids as they are sent, so a pattern has an entry for each spelling of its vendor.
    fn changes<'a>(
        &'a self,
        pattern: &'a Pattern,
        rules: &[Arc<Rule>],
        vendors: &'a Vendors,
        now: Now,
    ) -> impl Iterator<Item = Change> + use<'a> {
        let (fields, shape, entry) = (pattern.fields(), shape(pattern), blocks::entry_for(rules, now));
        let keys =
            vendors.spellings(fields.vendor).filter_map(move |vendor| self.key(Subject { vendor, ..fields }, shape));
        keys.map(move |key| Change { key, shape, entry })
    }

    fn key(&self, fields: Subject<'_>, shape: Shape) -> Option<SubjectKey> {
        Some(self.hasher.fields(fields)?.key(shape))
    }

    fn put_whole<V: aya::Pod>(&self, trie: &Mutex<LpmTrie<MapData, TrieData, V>>, data: TrieData, value: Option<V>) {
        let key = layout::whole(data);
        self.put(trie, |map| value.is_some_and(|value| map.insert(&key, value, 0).is_ok()), |map| map.remove(&key));
    }

    /// Removes the entry unless `insert` has put one in. That is for the maps in which a missing entry only leaves the
    /// refusing to the daemon, and a stale one does harm.
    fn put<M>(
        &self,
        map: &Mutex<M>,
        insert: impl FnOnce(&mut M) -> bool,
        remove: impl FnOnce(&mut M) -> Result<(), MapError>,
    ) {
        if !self.is_working() {
            return;
        }
        let mut map = map.lock();
        if !insert(&mut map)
            && let Err(error) = remove(&mut map)
            && diagnosis::errno(&error) != Some(Errno::NOENT)
        {
            self.switch_off(&mut self.rules.lock(), error);
        }
    }

    fn change_rules(&self, change: impl FnOnce(&mut RuleMaps) -> Result<(), MapError>) {
        let mut maps = self.rules.lock();
        if !self.is_working() {
            return;
        }
        let left_out_before = maps.blocks.left_out();
        if let Err(error) = change(&mut maps) {
            self.switch_off(&mut maps, error);
        } else if left_out_before == 0 && maps.blocks.left_out() > 0 {
            tracing::warn!(
                "the kernel's BLOCK map is full, so the daemon enforces some blocks alone; raise kernel.max_subjects"
            );
        }
    }

    fn switch_off(&self, maps: &mut RuleMaps, error: MapError) {
        let mut fault = format!("a map cannot be updated ({:#})", anyhow::Error::from(error));
        if maps.switches.set(|switches| switches.is_on = 0).is_err() {
            fault += ", nor the programs stopped, so they may drop by old rules";
        }
        tracing::error!("the daemon enforces every rule itself until a restart or a take-over: {fault}");
        let _ = self.fault.set(fault);
    }
}
