//! One part of the nonce cache: an open-addressed table of twelve-byte slots.
//!
//! A general hash table doubles as it grows, and would cost up to 30 bytes a nonce. This one is
//! rebuilt at any size, which is also when expired nonces leave it.
//!
//! The invariant is that a nonce is either still here, or has a timestamp that is no longer accepted.

use super::narrowing::Floors;
use super::nonce::{Nonce, Owner};
use super::slots::{SLOTS_IN_PAGE, Slot, Slots};

const TIME_BITS: u32 = 12;
const TIME_SPAN: u64 = 1 << TIME_BITS;
pub const FINGERPRINT_BITS: u32 = 64 - TIME_BITS;
/// A table is rebuilt when this full, to be this full, in percent.
const MAX_LOAD: usize = 85;
const FRESH_LOAD: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    Reused,
    /// Nonces up to this timestamp have been let go, so it cannot be told from a replay.
    Forgotten(u64),
}

pub struct Shard {
    slots: Slots,
    len: usize,
    capacity: usize,
    base: u64,
    /// The latest timestamp that has expired from here. It matters if the clock is set back.
    expired_up_to: u64,
    floors: Floors,
    /// How often a window has been narrowed.
    pub narrowings: u64,
}

impl Shard {
    pub fn new(capacity: usize) -> Self {
        Self {
            slots: Slots::default(),
            len: 0,
            capacity,
            base: 0,
            expired_up_to: 0,
            floors: Floors::default(),
            narrowings: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// `oldest` is the earliest timestamp that is still live.
    pub fn contains(&self, fingerprint: u64, oldest: u64) -> bool {
        self.len > 0 && self.read(self.slots.get(self.place(fingerprint))).is_some_and(|held| held.ts >= oldest)
    }

    /// `other_owner` gives the one other account to which the same id can have been charged.
    pub fn insert(&mut self, nonce: Nonce, other_owner: impl Fn() -> Owner, oldest: u64) -> Result<(), Rejection> {
        if self.contains(nonce.fingerprint, oldest) {
            return Err(Rejection::Reused);
        }
        // Before making room too, so that refused requests cause no work.
        self.check_floors(nonce, &other_owner)?;
        if (self.len + 1) * 100 > self.slots.len() * MAX_LOAD || !self.can_hold(nonce.ts) {
            self.rebuild(oldest);
            self.check_floors(nonce, &other_owner)?;
        }
        if self.can_hold(nonce.ts) {
            self.put(nonce);
        } else {
            self.forget_up_to(nonce.ts);
        }
        Ok(())
    }

    /// Takes a nonce from the journal. One that was let go may have been used again, with a later timestamp.
    pub fn recover(&mut self, nonce: Nonce, oldest: u64) {
        // A nonce that is turned away is behind a floor, which refuses its replay just as well.
        if self.insert(nonce, || nonce.owner, oldest) != Err(Rejection::Reused) {
            return;
        }
        let place = self.place(nonce.fingerprint);
        if !self.can_hold(nonce.ts) {
            self.forget_up_to(nonce.ts);
        } else if self.read(self.slots.get(place)).is_some_and(|held| held.ts < nonce.ts) {
            self.write(place, nonce);
        }
    }

    /// Whether it holds so little that even all of that, dated far ahead, could not set a floor there.
    pub fn is_sparse(&self) -> bool {
        self.len < self.capacity / 32
    }

    pub fn forget_up_to(&mut self, ts: u64) {
        self.expired_up_to = self.expired_up_to.max(ts);
    }

    /// Gives back the memory of expired nonces.
    pub fn sweep(&mut self, oldest: u64) {
        if self.slots.iter().filter_map(|slot| self.read(slot)).any(|held| held.ts < oldest) {
            self.rebuild(oldest);
        }
    }

    fn check_floors(&self, nonce: Nonce, other_owner: impl Fn() -> Owner) -> Result<(), Rejection> {
        let mut floor = self.expired_up_to;
        if !self.floors.is_empty() {
            floor = floor.max(self.floors.of(nonce.owner)).max(self.floors.of(other_owner()));
        }
        if nonce.ts <= floor { Err(Rejection::Forgotten(floor)) } else { Ok(()) }
    }

    fn rebuild(&mut self, oldest: u64) {
        let mut live = Vec::with_capacity(self.len);
        live.extend(self.slots.iter().filter_map(|slot| self.read(slot)));
        self.base = oldest;
        live.retain(|held| {
            if !self.can_hold(held.ts) {
                self.forget_up_to(held.ts);
            }
            self.can_hold(held.ts)
        });
        self.expired_up_to = self.expired_up_to.max(self.floors.lift_before(oldest));
        // The margin keeps rebuilds of a nearly full table apart.
        if live.len() >= self.capacity - self.capacity / 32 {
            self.floors.narrow(&mut live);
            self.narrowings += 1;
        }

        let wanted = (live.len() * 100 / FRESH_LOAD).max(SLOTS_IN_PAGE).min(self.capacity * 100 / MAX_LOAD + 4);
        self.slots = Slots::empty(wanted);
        self.len = 0;
        live.into_iter().for_each(|held| self.put(held));
    }

    fn can_hold(&self, ts: u64) -> bool {
        ts.wrapping_sub(self.base) < TIME_SPAN
    }

    fn put(&mut self, nonce: Nonce) {
        let place = self.place(nonce.fingerprint);
        match self.read(self.slots.get(place)) {
            Some(expired) => self.forget_up_to(expired.ts),
            None => self.len += 1,
        }
        self.write(place, nonce);
    }

    fn write(&mut self, place: usize, nonce: Nonce) {
        self.slots.set(place, Slot { word: tag(nonce.fingerprint) | (nonce.ts - self.base), owner: nonce.owner });
    }

    /// The slot that holds this fingerprint, or the empty one where it belongs.
    fn place(&self, fingerprint: u64) -> usize {
        let tag = tag(fingerprint);
        let mut place = ((u128::from(tag) * self.slots.len() as u128) >> 64) as usize;
        loop {
            let word = self.slots.get(place).word;
            if word == 0 || word & !(TIME_SPAN - 1) == tag {
                return place;
            }
            place = if place + 1 == self.slots.len() { 0 } else { place + 1 };
        }
    }

    fn read(&self, Slot { word, owner }: Slot) -> Option<Nonce> {
        (word != 0).then_some(Nonce { fingerprint: word >> TIME_BITS, ts: self.base + word % TIME_SPAN, owner })
    }
}

fn tag(fingerprint: u64) -> u64 {
    (fingerprint << TIME_BITS).max(TIME_SPAN)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const NOW: u64 = 1_744_200_000;

    fn use_up(shard: &mut Shard, number: u64, ts: u64, owner: Owner, now: u64) -> Result<(), Rejection> {
        shard.insert(Nonce { fingerprint: number.wrapping_mul(0x9e37_79b9_7f4a_7c15), ts, owner }, || owner, now - 300)
    }

    /// Sends ten thousand fresh requests into a shard for a thousand, from the owners given.
    fn flooded(owner: impl Fn(u64) -> Owner) -> Shard {
        let mut shard = Shard::new(1000);
        for number in 1..10_000 {
            let _ = use_up(&mut shard, number, NOW - 100 + number / 100, owner(number), NOW);
            assert!(shard.len() <= 1003);
        }
        assert!(shard.narrowings > 0);
        shard
    }

    #[test]
    fn a_nonce_is_refused_under_any_timestamp_until_it_expires() {
        let (mut shard, owner) = (Shard::new(100), Owner::new(1, 1));
        assert_eq!(use_up(&mut shard, 1, NOW, owner, NOW), Ok(()));
        assert_eq!(use_up(&mut shard, 1, NOW + 300, owner, NOW + 300), Err(Rejection::Reused));
        assert_eq!(use_up(&mut shard, 1, NOW + 301, owner, NOW + 301), Ok(()));
        shard.sweep(NOW + 302);
        assert_eq!(shard.len(), 0);
    }

    #[test]
    fn a_flooding_instance_narrows_only_its_own_window() {
        let flooder = Owner::new(1, 1);
        let mut shard = flooded(|number| if number % 50 == 0 { Owner::new(1, 2) } else { flooder });
        assert!(matches!(use_up(&mut shard, 20_000, NOW - 90, flooder, NOW), Err(Rejection::Forgotten(_))));
        assert_eq!(use_up(&mut shard, 20_001, NOW + 1, flooder, NOW), Ok(()));
        assert_eq!(use_up(&mut shard, 20_002, NOW - 300, Owner::new(1, 2), NOW), Ok(()));
    }

    #[test]
    fn a_vendor_that_makes_up_instances_narrows_only_its_own_window() {
        let honest = Owner::new(2, 1);
        let mut shard = flooded(|number| if number % 200 == 0 { honest } else { Owner::new(1, number as u16) });
        assert!(use_up(&mut shard, 20_000, NOW - 90, Owner::new(1, 60_000), NOW).is_err());
        assert_eq!(use_up(&mut shard, 20_001, NOW - 300, honest, NOW), Ok(()));
    }

    #[test]
    fn making_up_instances_does_not_shift_the_narrowing_to_a_smaller_vendor() {
        let honest = Owner::new(2, 1);
        let mut shard = flooded(|number| if number < 300 { honest } else { Owner::new(1, number as u16) });
        assert_eq!(use_up(&mut shard, 20_000, NOW - 300, honest, NOW), Ok(()));
    }

    #[test]
    fn a_nonce_that_is_recovered_twice_lives_by_its_later_timestamp_and_sets_no_floor() {
        let (mut shard, owner) = (Shard::new(100), Owner::new(1, 1));
        [NOW - 200, NOW + 295, NOW]
            .into_iter()
            .for_each(|ts| shard.recover(Nonce { fingerprint: 7, ts, owner }, NOW - 300));
        assert!(shard.contains(7, NOW + 295));
        assert_eq!(use_up(&mut shard, 2, NOW - 300, Owner::new(2, 1), NOW), Ok(()));
    }

    #[test]
    fn self_asserteds_go_first_even_when_an_agent_holds_more() {
        let agent = Owner::new(2, 1);
        let mut shard = flooded(|number| if number < 800 { agent } else { Owner::self_asserted(number as u16) });
        assert_eq!(use_up(&mut shard, 20_000, NOW - 300, agent, NOW), Ok(()));
    }

    proptest! {
        #![proptest_config(crate::seeded(200))]

        /// Against a plain set, with too little memory and a clock that jumps both ways.
        #[test]
        fn no_signature_is_ever_accepted_twice(
            capacity in 64..200_usize,
            steps in prop::collection::vec((0..600_u64, prop_oneof![200 => 0..2_i64, 1 => -6000..6000_i64], any::<prop::sample::Index>()), 800),
        ) {
            let (mut shard, mut now, mut accepted) = (Shard::new(capacity), NOW, Vec::new());
            for (number, (offset, jump, earlier)) in (1..).zip(steps) {
                now = now.strict_add_signed(jump);
                let owner = Owner::new((offset % 3) as u16 + 1, (offset % 20) as u16);
                if use_up(&mut shard, number, now - 300 + offset, owner, now).is_ok() {
                    accepted.push((number, now - 300 + offset, owner));
                }
                let &(number, ts, owner) = earlier.get(&accepted);
                if ts.abs_diff(now) <= 300 {
                    prop_assert!(use_up(&mut shard, number, ts, owner, now).is_err());
                }
            }
        }
    }
}
