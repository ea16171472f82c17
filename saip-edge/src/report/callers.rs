//! Counts of who is calling, which are kept only while `saip-edge top` is looking.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use ipnet::IpNet;
use parking_lot::Mutex;
use saip_crawlers::Confirmation;
use saip_limits::clock::SECOND;
use saip_limits::{Bounds, Owner, Party, Shares};
use saip_proto::Outcome;
use saip_traffic::{Busiest, Visitor, Weight, address_of, network_of};
use saip_verify::Caller;
use serde::{Deserialize, Serialize};

use super::visitor::{party, visitor};

/// For each worker and each [`Group`], so that made-up ids and addresses cannot hide an agent or a crawler.
const MAX_CALLERS: usize = 1024;
/// How long counting goes on after a look, and how long a silent caller is kept.
const LINGER: u64 = 15 * SECOND;

pub struct Callers {
    watched_until: AtomicU64,
    by_worker: Box<[Mutex<Tables>]>,
}

struct Tables {
    named: BTreeMap<Group, Names>,
    /// Those of anonymous callers.
    addresses: Busiest<IpNet, Counts>,
    networks: Busiest<IpNet, Counts>,
}

struct Names {
    rows: HashMap<String, (Owner, Counts)>,
    shares: Shares,
}

#[derive(Default)]
struct Counts {
    by_outcome: [u64; Outcome::ALL.len()],
    last_seen: u64,
}

/// What a row's name is, and what bears it out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Group {
    /// An id that is not verified, or a name in parentheses.
    #[default]
    Claimed,
    Verified,
    Crawler(Confirmation),
    Address,
    Network,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CallerStatus {
    pub name: String,
    /// What an older `top` goes by. An older daemon sends only this.
    pub is_verified: bool,
    #[serde(default)]
    pub group: Group,
    /// By result, since it was first seen.
    pub requests: BTreeMap<String, u64>,
}

impl Callers {
    pub fn new(workers: usize) -> Self {
        Self { watched_until: 0.into(), by_worker: (0..workers).map(|_| Mutex::default()).collect() }
    }

    pub fn record(&self, worker: usize, caller: &Caller, client: IpAddr, outcome: Outcome, now: u64) {
        if now >= self.watched_until.load(Relaxed) {
            return;
        }
        let mut tables = self.by_worker[worker].lock();
        let count = |counts: &mut Counts| {
            counts.by_outcome[outcome as usize] += 1;
            counts.last_seen = counts.last_seen.max(now);
        };
        let (group, name) = match visitor(caller) {
            Visitor::Crawler { name, confirmation, .. } => (Group::Crawler(confirmation), name.into()),
            Visitor::Agent { is_verified, .. } => {
                (if is_verified { Group::Verified } else { Group::Claimed }, caller.identities()[0].canonical_name())
            }
            Visitor::Anonymous if caller.protocol().is_some() => (Group::Claimed, "(unreadable)".into()),
            Visitor::Anonymous => {
                tables.addresses.update(&address_of(client), count);
                tables.networks.update(&network_of(client), count);
                (Group::Claimed, "(anonymous)".into())
            }
        };
        let Names { rows, shares } = tables.named.entry(group).or_default();
        if let Some((_, counts)) = rows.get_mut(&*name) {
            return count(counts);
        }
        let owner = party(caller, client).owner();
        let (name, owner) =
            if shares.take(owner).is_ok() { (&*name, owner) } else { ("(others)", Party::Operator.owner()) };
        count(&mut rows.entry(name.into()).or_insert((owner, Counts::default())).1);
    }

    pub fn look(&self, now: u64) -> Vec<CallerStatus> {
        let was_watched = self.watched_until.swap(now + LINGER, Relaxed) > now;
        let mut all = BTreeMap::<_, BTreeMap<String, u64>>::new();
        let mut add = |group: Group, name: String, counts: &Counts| {
            let requests = all.entry((name, group)).or_default();
            for (outcome, count) in Outcome::ALL.iter().zip(counts.by_outcome).filter(|(_, count)| *count > 0) {
                *requests.entry(outcome.to_string()).or_default() += count;
            }
        };
        for tables in &self.by_worker {
            let tables = &mut *tables.lock();
            if !was_watched {
                *tables = Tables::default();
            }
            for (group, Names { rows, shares }) in &mut tables.named {
                let silent = rows.extract_if(|_, (_, counts)| now >= counts.last_seen + LINGER);
                silent.for_each(|(_, (owner, _))| shares.remove(owner, 1));
                rows.iter().for_each(|(name, (_, counts))| add(*group, name.clone(), counts));
            }
            for (group, table) in [(Group::Address, &tables.addresses), (Group::Network, &tables.networks)] {
                for (network, counts) in table.iter().filter(|(_, counts)| now < counts.last_seen + LINGER) {
                    add(group, network.to_string().trim_end_matches("/32").into(), counts);
                }
            }
        }
        let status =
            |((name, group), requests)| CallerStatus { name, is_verified: group == Group::Verified, group, requests };
        all.into_iter().map(status).collect()
    }
}

impl Default for Tables {
    fn default() -> Self {
        Self { named: BTreeMap::new(), addresses: Busiest::new(MAX_CALLERS), networks: Busiest::new(MAX_CALLERS) }
    }
}

impl Default for Names {
    fn default() -> Self {
        Self { rows: HashMap::default(), shares: Shares::new(Bounds::of(MAX_CALLERS)) }
    }
}

impl Weight for Counts {
    fn weight(&self) -> u64 {
        self.by_outcome.iter().sum()
    }
}
