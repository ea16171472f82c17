//! Each owner's share of the store's memory.
//!
//! The store says how much is free, and each thread counts what it has put there for whom. A share depends only on the
//! logarithm of a holding, so that is near enough without the nodes' adding up their counts.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use saip_limits::clock::{SECOND, monotonic};
use saip_limits::{Bounds, Owner, Shares};

use super::health::Health;

pub(super) const NO_ROOM: &str = "this vendor has used up its share of the fleet's store";
/// What a nonce, a bucket or a sequence takes in the store, rounded up.
pub const ENTRY_BYTES: usize = 128;
/// The entries of senders that have proved nothing, for each thread, if the store does not tell its size.
const UNSIGNED_IF_UNKNOWN: usize = 1 << 16;
/// Entries that end within this time of each other are counted together.
const TICK: u64 = 4 * SECOND;

/// Whose entry it is. Those who have proved nothing have a quarter of the store among them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Tenant {
    Vendor(Owner),
    Unsigned(Owner),
}

/// One thread's.
pub struct Room {
    health: Arc<Health>,
    state: RefCell<State>,
}

struct State {
    vendors: Shares,
    unsigned: Shares,
    /// By the tick at which they end.
    ending: BTreeMap<u64, HashMap<Tenant, usize>>,
    /// How many entries have been added since the measurement of this time.
    added: (u64, usize),
    /// The last vendor, whose registered domain takes long to find.
    last_vendor: (String, Owner),
}

impl Room {
    pub(super) fn new(health: Arc<Health>) -> Self {
        let [vendors, unsigned] = [Bounds::of(usize::MAX); 2].map(Shares::new);
        let last_vendor = (String::new(), Owner::domain(""));
        Self { health, state: State { vendors, unsigned, ending: BTreeMap::new(), added: (0, 0), last_vendor }.into() }
    }

    pub(super) fn vendor(&self, vendor: &str) -> Tenant {
        let (last, owner) = &mut self.state.borrow_mut().last_vendor;
        if last != vendor {
            vendor.clone_into(last);
            *owner = Owner::domain(vendor);
        }
        Tenant::Vendor(*owner)
    }

    pub(super) fn admits(&self, tenant: Tenant) -> bool {
        let state = &mut *self.state.borrow_mut();
        state.forget_ended(monotonic());
        let (unsigned, space) = (state.unsigned.len(), self.space(state));
        match (tenant, space) {
            (Tenant::Vendor(_), None) => true,
            (Tenant::Vendor(owner), Some((bounds, free))) => self.fits(bounds.room(state.vendors.held(owner), free)),
            (Tenant::Unsigned(owner), space) => {
                let free = match space {
                    Some((Bounds { total, .. }, free)) => Bounds { total, each: total / 4 }.room(unsigned, free),
                    None => UNSIGNED_IF_UNKNOWN.saturating_sub(unsigned),
                };
                Bounds::of(unsigned + free).room(state.unsigned.held(owner), free) > 0
            }
        }
    }

    /// Counts an entry that lasts for so many nanoseconds.
    pub(super) fn add(&self, tenant: Tenant, lifetime: u64) {
        let state = &mut *self.state.borrow_mut();
        let (shares, owner) = state.shares_of(tenant);
        shares.add(owner, 1);
        state.added.1 += 1;
        let tick = monotonic().saturating_add(lifetime).div_ceil(TICK);
        *state.ending.entry(tick).or_default().entry(tenant).or_default() += 1;
    }

    /// Counts a row that lasts, if there is room for another of an owner that has `held` of its kind in the fleet.
    pub fn take_lasting(&self, held: usize) -> bool {
        let state = &mut *self.state.borrow_mut();
        let writers = self.health.size.load().as_ref().map_or(1, |size| size.writers);
        let has_room =
            self.space(state).is_none_or(|(bounds, free)| self.fits(bounds.room(held.div_ceil(writers), free)));
        state.added.1 += usize::from(has_room);
        has_room
    }

    fn fits(&self, vendors_room: usize) -> bool {
        if vendors_room == 0 {
            self.health.note_no_room();
        }
        vendors_room > 0
    }

    /// This thread's part of the store, and of what is free there.
    fn space(&self, state: &mut State) -> Option<(Bounds, usize)> {
        let size = self.health.size.load();
        let size = size.as_ref()?;
        if state.added.0 != size.measured_at {
            state.added = (size.measured_at, 0);
        }
        let bounds = Bounds { total: size.total / size.writers, each: usize::MAX };
        Some((bounds, (size.free / size.writers).saturating_sub(state.added.1)))
    }
}

impl State {
    fn shares_of(&mut self, tenant: Tenant) -> (&mut Shares, Owner) {
        match tenant {
            Tenant::Vendor(owner) => (&mut self.vendors, owner),
            Tenant::Unsigned(owner) => (&mut self.unsigned, owner),
        }
    }

    fn forget_ended(&mut self, now: u64) {
        while let Some(ended) = self.ending.first_entry().filter(|first| *first.key() <= now / TICK) {
            for (tenant, count) in ended.remove() {
                let (shares, owner) = self.shares_of(tenant);
                shares.remove(owner, count);
            }
        }
    }
}
