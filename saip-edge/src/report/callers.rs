//! Counts of who is calling, which are kept only while `saip-edge top` is looking.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use parking_lot::Mutex;
use saip_limits::clock::SECOND;
use saip_proto::Outcome;
use saip_verify::internal::Identity;
use saip_verify::{Caller, Evidence};
use serde::{Deserialize, Serialize};

/// For each worker, of verified callers and again of the rest, so that made-up ids cannot hide an agent.
const MAX_CALLERS: usize = 1024;
/// How long counting goes on after a look, and how long a silent caller is kept.
const LINGER: u64 = 15 * SECOND;

type Table = HashMap<String, Counts>;

pub struct Callers {
    watched_until: AtomicU64,
    /// By worker: the claimed, then the verified.
    tables: Box<[Mutex<[Table; 2]>]>,
}

#[derive(Default)]
struct Counts {
    by_outcome: [u64; Outcome::ALL.len()],
    last_seen: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CallerStatus {
    pub name: String,
    pub is_verified: bool,
    /// By result, since it was first seen.
    pub requests: BTreeMap<String, u64>,
}

impl Callers {
    pub fn new(workers: usize) -> Self {
        Self { watched_until: 0.into(), tables: (0..workers).map(|_| Mutex::default()).collect() }
    }

    pub fn record(&self, worker: usize, caller: &Caller, outcome: Outcome, now: u64) {
        if now >= self.watched_until.load(Relaxed) {
            return;
        }
        let table = &mut self.tables[worker].lock()[usize::from(caller.evidence() == Evidence::Signature)];
        let name = caller.identities().first().map(Identity::canonical_name);
        let name = name.as_deref().unwrap_or(if caller.protocol().is_some() { "(unreadable)" } else { "(anonymous)" });
        let counts = match table.contains_key(name) || table.len() < MAX_CALLERS {
            true => table.entry(name.into()),
            false => table.entry("(others)".into()),
        }
        .or_default();
        counts.by_outcome[outcome as usize] += 1;
        counts.last_seen = now;
    }

    pub fn look(&self, now: u64) -> Vec<CallerStatus> {
        self.watched_until.store(now + LINGER, Relaxed);
        let mut all = BTreeMap::<_, BTreeMap<String, u64>>::new();
        for tables in &self.tables {
            for (table, is_verified) in tables.lock().iter_mut().zip([false, true]) {
                table.retain(|_, counts| now < counts.last_seen + LINGER);
                for (name, counts) in table {
                    let requests = all.entry((name.clone(), is_verified)).or_default();
                    for (outcome, count) in Outcome::ALL.iter().zip(counts.by_outcome).filter(|(_, count)| *count > 0) {
                        *requests.entry(outcome.to_string()).or_default() += count;
                    }
                }
            }
        }
        all.into_iter().map(|((name, is_verified), requests)| CallerStatus { name, is_verified, requests }).collect()
    }
}
