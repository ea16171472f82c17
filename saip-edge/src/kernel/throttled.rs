//! The ids that are out of tokens just now. The kernel's THROTTLE map mirrors this table.

use std::sync::atomic::{AtomicU64, Ordering};

use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;
use parking_lot::{Mutex, RwLock};
use saip_common::maps::{AnswerRate, ThrottleEntry};
use saip_limits::{Bounds, Owner, Shares};

/// The daemon refuses the ids that there is no room for without the kernel.
const MAX_THROTTLED: usize = 1 << 17;

/// Marks the rules under which a request was judged.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Generation(u64);

/// Keyed by the id as sent. Only a verified request adds one.
pub struct Throttled {
    /// How many answers each gets.
    rate: AnswerRate,
    ids: DashMap<Box<str>, (ThrottleEntry, Owner), RandomState>,
    shares: Mutex<Shares>,
    generation: AtomicU64,
    /// Held to note a refusal, and alone to change the generation.
    noting: RwLock<()>,
}

impl Throttled {
    pub fn new(rate: AnswerRate) -> Self {
        let shares = Shares::new(Bounds::of(MAX_THROTTLED)).into();
        Self { rate, ids: DashMap::default(), shares, generation: 0.into(), noting: RwLock::default() }
    }

    /// To be read before the rules are.
    pub fn generation(&self) -> Generation {
        Generation(self.generation.load(Ordering::Acquire))
    }

    pub fn until(&self, id: &str, now: u64) -> Option<u64> {
        self.ids.get(id).map(|held| held.0.until).filter(|until| *until > now)
    }

    /// Notes a refusal, and calls `publish` if it brings news. Says whether the id still had an
    /// answer coming. A refusal under rules that have since changed is not noted.
    pub fn note(
        &self,
        id: &str,
        vendor: &str,
        until: u64,
        generation: Generation,
        now: u64,
        publish: impl FnOnce(ThrottleEntry),
    ) -> bool {
        let _noting = self.noting.read();
        if self.generation() != generation {
            return true;
        }
        let mut held = match self.ids.get_mut(id).ok_or_else(|| self.ids.entry(id.into())) {
            Ok(held) => held,
            Err(Entry::Occupied(held)) => held.into_ref(),
            Err(Entry::Vacant(place)) => {
                let owner = Owner::domain(vendor);
                let Ok(()) = self.shares.lock().take(owner) else { return true };
                place.insert((ThrottleEntry::default(), owner))
            }
        };
        let entry = &mut held.0;
        let had_answer = self.rate.take(&mut entry.answers, now);
        if entry.until != until {
            entry.until = until;
            publish(*entry);
        }
        had_answer
    }

    /// Forgets one id, whose sanction has been reduced.
    pub fn forget(&self, id: &str, withdraw: impl FnOnce(&str)) {
        self.ids.remove_if(id, |id, (_, owner)| {
            withdraw(id);
            self.shares.lock().remove(*owner, 1);
            true
        });
    }

    /// Forgets the ids that have tokens and answers again.
    pub fn sweep(&self, now: u64, withdraw: impl Fn(&str)) {
        self.ids.retain(|id, (entry, owner)| {
            let keep = entry.until.max(entry.answers) > now;
            if !keep {
                withdraw(id);
                self.shares.lock().remove(*owner, 1);
            }
            keep
        });
    }

    /// Forgets every id, because the rules have changed.
    pub fn reset(&self, withdraw: impl Fn(&str)) {
        let alone = self.noting.write();
        self.generation.fetch_add(1, Ordering::Release);
        drop(alone);
        self.sweep(u64::MAX, withdraw);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vendor_that_makes_up_ids_leaves_room_for_another() {
        let throttled = Throttled::new(AnswerRate::per_second(10));
        let is_kept = |id: &str, vendor| {
            throttled.note(id, vendor, 50, throttled.generation(), 1, drop);
            throttled.until(id, 1).is_some()
        };
        assert!(!(0..MAX_THROTTLED).all(|number| is_kept(&number.to_string(), "greedy.example")));
        assert!(is_kept("honest", "honest.example"));
        throttled.reset(|_| ());
        assert!(throttled.shares.lock().is_empty());
    }

    #[test]
    fn a_refusal_that_raced_a_rule_change_is_not_published() {
        let throttled = Throttled::new(AnswerRate::per_second(10));
        let before = throttled.generation();
        throttled.note("a.b.c", "a", 50, before, 1, |entry| assert_eq!(entry.until, 50));
        assert_eq!((throttled.until("a.b.c", 49), throttled.until("a.b.c", 50)), (Some(50), None));
        throttled.reset(|id| assert_eq!(id, "a.b.c"));
        throttled.note("a.b.c", "a", 60, before, 2, |_| panic!("published under the old rules"));
        assert_eq!(throttled.until("a.b.c", 2), None);
    }
}
