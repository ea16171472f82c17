//! Keeps the BLOCK map equal to the daemon's blocks, revocations, and the rules that outrank blocks.

use std::sync::Arc;

use aya::maps::MapError;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use saip_common::maps::BlockEntry;
use saip_common::subject::{Shape, SubjectKey};
use saip_limits::clock::Now;
use saip_policy::{Action, Rule};
use saip_proto::Pattern;

use super::block_map::BlockMap;
use super::layout::until;
use super::switches::SwitchMap;

/// What one spelling of one pattern should be in the map. The default entry is none.
pub struct Change {
    pub key: SubjectKey,
    pub shape: Shape,
    pub entry: BlockEntry,
}

pub struct Blocks {
    map: BlockMap,
    shapes: u32,
    capacity: usize,
    held: Entries,
    /// The entries for which the map has no room.
    waiting: Entries,
}

/// Those with an exemption are kept apart, since they get room first.
#[derive(Default)]
struct Entries {
    exempting: IndexMap<SubjectKey, BlockEntry, RandomState>,
    others: IndexMap<SubjectKey, BlockEntry, RandomState>,
}

impl Entries {
    fn len(&self) -> usize {
        self.exempting.len() + self.others.len()
    }

    fn iter(&self) -> impl Iterator<Item = (SubjectKey, BlockEntry)> {
        self.exempting.iter().chain(&self.others).map(|(key, entry)| (*key, *entry))
    }

    fn get(&self, key: &SubjectKey) -> Option<BlockEntry> {
        self.exempting.get(key).or(self.others.get(key)).copied()
    }

    fn insert(&mut self, key: SubjectKey, entry: BlockEntry) {
        self.remove(&key);
        if entry.exempt_until == 0 { &mut self.others } else { &mut self.exempting }.insert(key, entry);
    }

    fn remove(&mut self, key: &SubjectKey) -> Option<BlockEntry> {
        self.exempting.swap_remove(key).or(self.others.swap_remove(key))
    }
}

pub fn shape(pattern: &Pattern) -> Shape {
    let fields = pattern.fields();
    let bit = |field: &str, bit| if field == Pattern::ANY { 0 } else { bit };
    Shape(bit(fields.vendor, Shape::VENDOR) | bit(fields.kind, Shape::TYPE) | bit(fields.instance, Shape::INSTANCE))
}

/// The entry for all the rules on one pattern.
pub fn entry_for(rules: &[Arc<Rule>], now: Now) -> BlockEntry {
    let mut entry = BlockEntry::default();
    for rule in rules.iter().filter(|rule| rule.is_in_force(now) && rule.mode.is_enforced()) {
        let until = until(rule.expires_ms(), now);
        match rule.action {
            Action::Revoke => entry.revoked = 1,
            Action::Block => entry.blocked_until = entry.blocked_until.max(until),
            Action::Allow | Action::Degrade(_) => entry.exempt_until = entry.exempt_until.max(until),
            Action::Throttle(..) => {}
        }
    }
    entry
}

impl Blocks {
    pub fn new(map: BlockMap, capacity: usize) -> Self {
        Self { map, shapes: 0, capacity, held: Default::default(), waiting: Default::default() }
    }

    /// How many patterns the map holds.
    pub fn held(&self) -> usize {
        self.held.len()
    }

    /// How many patterns it has no room for.
    pub fn left_out(&self) -> usize {
        self.waiting.len()
    }

    /// Like [`Self::apply`], and removes every entry that `changes` does not name.
    pub fn replace(&mut self, mut changes: Vec<Change>, switches: &mut SwitchMap) -> Result<(), MapError> {
        let named: foldhash::HashSet<_> = changes.iter().map(|change| change.key).collect();
        let stale = self.held.iter().chain(self.waiting.iter()).filter(|(key, _)| !named.contains(key));
        changes.extend(stale.map(|(key, _)| Change { key, shape: Shape::EXACT, entry: BlockEntry::default() }));
        self.apply(&changes, switches)
    }

    /// The map is read while it changes. So first each entry becomes the more lenient of its old and
    /// new self, and at no moment is anything dropped that both the old and new rules would serve.
    pub fn apply(&mut self, changes: &[Change], switches: &mut SwitchMap) -> Result<(), MapError> {
        let added = changes.iter().filter(|change| change.entry != BlockEntry::default());
        self.shapes = added.fold(self.shapes, |shapes, change| shapes | 1 << change.shape.0);
        for Change { key, entry: new, .. } in changes {
            let old = self.held.get(key).unwrap_or_default();
            self.write(
                *key,
                BlockEntry {
                    revoked: old.revoked.min(new.revoked),
                    blocked_until: old.blocked_until.min(new.blocked_until),
                    exempt_until: old.exempt_until.max(new.exempt_until),
                    answers: 0,
                },
            )?;
        }
        self.publish_shapes(switches)?;
        changes.iter().try_for_each(|change| self.write(change.key, change.entry))?;

        let free = self.capacity - self.held.len();
        let promoted = free.max(self.waiting.exempting.len().min(free + self.held.others.len()));
        let promoted = Vec::from_iter(self.waiting.iter().take(promoted));
        promoted.into_iter().try_for_each(|(key, entry)| self.write(key, entry))?;
        self.publish_shapes(switches)
    }

    /// A block without its exemption would drop a served agent, so then no block is enforced here.
    fn publish_shapes(&self, switches: &mut SwitchMap) -> Result<(), MapError> {
        let lacks_exemption = !self.waiting.exempting.is_empty();
        switches.set(|switches| {
            switches.shapes = if lacks_exemption { 0 } else { self.shapes };
            switches.edition = switches.edition.wrapping_add(1);
        })
    }

    fn write(&mut self, key: SubjectKey, entry: BlockEntry) -> Result<(), MapError> {
        self.waiting.remove(&key);
        if entry == BlockEntry::default() {
            return self.held.remove(&key).map_or(Ok(()), |_| self.map.remove(key));
        }
        if self.held.get(&key) == Some(entry) {
            return Ok(());
        }
        if self.held.get(&key).is_some() {
            self.map.replace(key, entry)?;
            self.held.insert(key, entry);
        } else if self.held.len() < self.capacity || (entry.exempt_until != 0 && self.evict_a_block()?) {
            self.map.add(key, entry)?;
            self.held.insert(key, entry);
        } else {
            self.waiting.insert(key, entry);
        }
        Ok(())
    }

    fn evict_a_block(&mut self) -> Result<bool, MapError> {
        let Some((key, entry)) = self.held.others.pop() else {
            return Ok(false);
        };
        self.waiting.insert(key, entry);
        self.map.remove(key).map(|()| true)
    }
}

#[cfg(test)]
mod tests {
    use saip_policy::Rank;

    use super::*;

    #[test]
    fn the_kernel_ranks_patterns_as_the_policy_does() {
        for text in ["*.*.*", "a.*.*", "*.t.*", "a.t.*", "*.*.x", "a.*.x", "*.t.x", "a.t.x"] {
            let pattern = text.parse().unwrap();
            assert_eq!(shape(&pattern).rank(), Rank::of(&pattern) as u32 + 1, "{text}");
        }
    }
}
