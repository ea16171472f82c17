//! The restrictions on ids that differ only in their type.
//!
//! Any of those ids may have its keys in the DNS record that is named for the instance alone.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use foldhash::fast::RandomState;
use parking_lot::RwLock;
use saip_limits::clock::Now;
use saip_proto::{Pattern, Subject};

use crate::rule::{Action, Rule};

/// For how many restrictions a request may wait to learn where the ids' keys are.
pub const MAX_ASKED: usize = 8;
const SHARDS: usize = 32;

#[derive(Default)]
pub struct Namesakes {
    shards: [RwLock<BTreeMap<Key, Arc<Rule>>>; SHARDS],
    hasher: RandomState,
    is_used: AtomicBool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    /// The hash of the vendor and the instance.
    name: u64,
    leniency: u64,
    address: usize,
}

impl Namesakes {
    /// It passes over a rule of any other kind.
    pub fn insert(&self, rule: &Arc<Rule>) {
        if let Some(key) = self.key(rule) {
            self.is_used.store(true, Release);
            self.shard(key.name).write().insert(key, rule.clone());
        }
    }

    pub fn remove(&self, rule: &Arc<Rule>) {
        self.key(rule).and_then(|key| self.shard(key.name).write().remove(&key));
    }

    /// Gives one more than [`MAX_ASKED`] at most.
    pub fn strictest(&self, vendor: &str, instance: &str, now: Now) -> Vec<Arc<Rule>> {
        if !self.is_used.load(Acquire) {
            return Vec::new();
        }
        let name = self.hasher.hash_one((vendor, instance));
        let shard = self.shard(name).read();
        let rules = shard.range(Key { name, leniency: 0, address: 0 }..).take_while(|(key, _)| key.name == name);
        let holds = |rule: &&Arc<Rule>| {
            let fields = rule.pattern.fields();
            (fields.vendor, fields.instance) == (vendor, instance) && rule.is_in_force(now)
        };
        rules.map(|(_, rule)| rule).filter(holds).take(MAX_ASKED + 1).cloned().collect()
    }

    fn key(&self, rule: &Arc<Rule>) -> Option<Key> {
        let Subject { vendor, kind, instance } = rule.pattern.fields();
        let leniency = match rule.action {
            Action::Allow => return None,
            Action::Revoke => 0,
            Action::Block => 1,
            Action::Degrade(class) => 2 + class as u64,
            Action::Throttle(limit, _) => u64::MAX - limit.quota().interval,
        };
        let key = Key { name: self.hasher.hash_one((vendor, instance)), leniency, address: Arc::as_ptr(rule).addr() };
        (rule.mode.is_enforced() && kind != Pattern::ANY && instance != Pattern::ANY).then_some(key)
    }

    fn shard(&self, name: u64) -> &RwLock<BTreeMap<Key, Arc<Rule>>> {
        &self.shards[name as usize % SHARDS]
    }
}
