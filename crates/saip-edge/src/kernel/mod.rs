//! The daemon's side of the kernel programs. The daemon decides; they only make refusal cheap, so
//! any failure here leaves the same callers served.

mod blocks;
mod diagnosis;
mod load;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use anyhow::Result;
use aya::Ebpf;
use aya::maps::{HashMap, MapData, MapError, PerCpuArray, RingBuf};
use aya_log::EbpfLogger;
use blocks::{Blocks, Change};
pub use load::{Filtered, HookMode, XdpHook};
use parking_lot::Mutex;
use saip_common::maps::{Address, Counter, Flow, FlowKey, ThrottleEntry};
use saip_common::subject::{Fields, Secret, Shape, SubjectKey};
use saip_proto::{AgentId, Pattern, Subject};
use serde::{Deserialize, Serialize};

use crate::clock::Now;
use crate::config::Config;
use crate::keyed_hash::random_bytes;
use crate::policy::{Rule, RuleSet, shape};
use crate::vendors::Vendors;

pub struct Kernel {
    secret: Box<Secret>,
    blocks: Mutex<Blocks>,
    throttles: Mutex<HashMap<MapData, SubjectKey, ThrottleEntry>>,
    flows: HashMap<MapData, FlowKey, Flow>,
    counters: PerCpuArray<MapData, u64>,
    drops: Mutex<RingBuf<MapData>>,
    logger: Mutex<EbpfLogger<&'static dyn log::Log>>,
    xdp: Vec<XdpHook>,
    /// Set when the BLOCK map could not be kept current, and was switched off.
    fault: Mutex<Option<String>>,
    /// Holds the programs and their links.
    _ebpf: Ebpf,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct KernelStatus {
    pub socket_filter: Dropped,
    pub xdp: Dropped,
    pub interfaces: Vec<XdpHook>,
    /// The patterns in the BLOCK map, and those for which it has no room.
    pub subjects: usize,
    pub subjects_left_out: usize,
    pub fault: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Dropped {
    pub dropped_requests: u64,
    /// With the copies that TCP sends again.
    pub dropped_segments: u64,
}

impl Kernel {
    /// The error says what is missing.
    pub fn start(config: &Config, listeners: &[Filtered<'_>]) -> Result<Self, String> {
        Self::load(config, listeners).map_err(|error| diagnosis::explain(&error, !config.kernel.interfaces.is_empty()))
    }

    fn load(config: &Config, listeners: &[Filtered<'_>]) -> Result<Self> {
        let secret: Box<Secret> = Box::new(
            [[[(); 4]; 16]; 3].map(|field| field.map(|word| word.map(|()| u64::from_ne_bytes(random_bytes())))),
        );
        let mut ebpf = load::load(config, &secret, listeners)?;
        let xdp = load::attach_xdp(&mut ebpf, &config.kernel.interfaces);
        load::attach_filter(&mut ebpf, listeners)?;
        let (map, shapes) = (load::take_map(&mut ebpf, "BLOCK")?, load::take_map(&mut ebpf, "SHAPES")?);
        Ok(Self {
            secret,
            blocks: Mutex::new(Blocks::new(map, shapes, config.kernel.max_subjects as usize)),
            throttles: Mutex::new(load::take_map(&mut ebpf, "THROTTLE")?),
            flows: load::take_map(&mut ebpf, "FLOWS")?,
            counters: load::take_map(&mut ebpf, "COUNTERS")?,
            drops: Mutex::new(load::take_map(&mut ebpf, "DROPS")?),
            logger: Mutex::new(EbpfLogger::init(&mut ebpf)?),
            xdp,
            fault: Mutex::default(),
            _ebpf: ebpf,
        })
    }

    pub fn xdp_hooks(&self) -> &[XdpHook] {
        &self.xdp
    }

    /// Brings one pattern up to date.
    pub fn sync_pattern(&self, pattern: &Pattern, rules: &RuleSet, vendors: &Vendors, now: Now) {
        let changes: Vec<_> = self.changes(pattern, &rules.on(pattern), vendors, now).collect();
        self.change_blocks(|blocks| blocks.apply(&changes));
    }

    /// Brings everything up to date.
    pub fn sync_all(&self, rules: &RuleSet, vendors: &Vendors, now: Now) {
        let mut all = rules.all();
        all.sort_unstable_by(|a, b| a.pattern.cmp(&b.pattern));
        let by_pattern = all.chunk_by(|a, b| a.pattern == b.pattern);
        let changes = by_pattern.flat_map(|rules| self.changes(&rules[0].pattern, rules, vendors, now)).collect();
        self.change_blocks(|blocks| blocks.replace(changes));
    }

    /// Publishes, or withdraws, that an id is out of tokens.
    pub fn set_throttle(&self, id: AgentId<'_>, entry: Option<ThrottleEntry>) {
        let Some(key) = self.key(id.subject(), Shape::EXACT) else { return };
        let mut map = self.throttles.lock();
        // An entry that is not there only leaves the refusing to the daemon.
        if entry.is_none_or(|entry| map.insert(key, entry, 0).is_err()) {
            let _ = map.remove(&key);
        }
    }

    /// The connections on which a request has been dropped since the last call.
    pub fn take_drops(&self) -> Vec<FlowKey> {
        self.logger.lock().flush();
        let mut ring = self.drops.lock();
        std::iter::from_fn(|| ring.next().map(|record| FlowKey::from_bytes(&record))).flatten().take(1 << 16).collect()
    }

    /// Whether this connection, and not an earlier one between the same ports, is the dropped one.
    pub fn is_dropped(&self, flow: &FlowKey) -> bool {
        self.flows.get(flow, 0).is_ok_and(|flow| matches!(flow.state, Flow::DROPPED | Flow::REPORTED))
    }

    pub fn status(&self) -> KernelStatus {
        let count = |counter: Counter| self.counters.get(&(counter as u32), 0).map_or(0, |values| values.iter().sum());
        let dropped =
            |requests, segments| Dropped { dropped_requests: count(requests), dropped_segments: count(segments) };
        let (subjects, subjects_left_out) = self.blocks.lock().usage();
        KernelStatus {
            socket_filter: dropped(Counter::FilterRequests, Counter::FilterSegments),
            xdp: dropped(Counter::XdpRequests, Counter::XdpSegments),
            interfaces: self.xdp.clone(),
            subjects,
            subjects_left_out,
            fault: self.fault.lock().clone(),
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
        Some(Fields::new(&self.secret, [fields.vendor, fields.kind, fields.instance].map(str::as_bytes))?.key(shape))
    }

    fn change_blocks(&self, change: impl FnOnce(&mut Blocks) -> Result<(), MapError>) {
        let (mut blocks, mut fault) = (self.blocks.lock(), self.fault.lock());
        if fault.is_some() {
            return;
        }
        let left_out_before = blocks.usage().1;
        if let Err(error) = change(&mut blocks) {
            let error = anyhow::Error::from(blocks.switch_off().err().unwrap_or(error));
            tracing::error!(
                "cannot update the kernel's BLOCK map ({error:#}); the daemon enforces blocks alone until it restarts"
            );
            *fault = Some(format!("{error:#}"));
        } else if left_out_before == 0 && blocks.usage().1 > 0 {
            tracing::warn!(
                "the kernel's BLOCK map is full, so the daemon enforces some blocks alone; raise kernel.max_subjects"
            );
        }
    }
}

pub fn flow_key(remote: SocketAddr, local: SocketAddr) -> FlowKey {
    FlowKey {
        remote: address(remote.ip()),
        local: address(local.ip()),
        remote_port: remote.port(),
        local_port: local.port(),
    }
}

fn address(address: IpAddr) -> Address {
    let octets = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    std::array::from_fn(|index| u32::from_ne_bytes(octets.as_chunks().0[index]))
}
