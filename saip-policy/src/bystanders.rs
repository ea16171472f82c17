//! Remembers whom each client address has been served for lately, and so whether a ban would hit anyone else.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use saip_limits::clock::SECOND;
use saip_limits::{Bounds, ClientNetwork, Owner, Shares};

use crate::offence::CallerTag;

/// A served client that there is no room for might be a bystander, so nobody near it is banned.
pub const MAX_SERVED: usize = 1 << 19;
const PROTECTION: u64 = 600 * SECOND;

pub struct Bystanders {
    served: DashMap<ClientNetwork, Served, RandomState>,
    shares: Mutex<Shares>,
    /// Until when a served client may be missing from `served`: of each owner that has others there, and of any.
    overflowed: DashMap<Owner, u64, RandomState>,
    overflowed_until: AtomicU64,
}

/// Until when a client is protected by its latest caller, and by any other.
struct Served {
    latest: CallerTag,
    latest_until: u64,
    others_until: u64,
}

impl Default for Bystanders {
    fn default() -> Self {
        let (served, overflowed, overflowed_until) = Default::default();
        Self { served, shares: Shares::new(Bounds::of(MAX_SERVED)).into(), overflowed, overflowed_until }
    }
}

impl Bystanders {
    pub fn note_served(&self, client: ClientNetwork, caller: CallerTag, now: u64) {
        let until = now + PROTECTION;
        match self.served.entry(client) {
            Entry::Occupied(mut held) => {
                let served = held.get_mut();
                let others_until = if served.latest == caller { served.others_until } else { served.latest_until };
                *served = Served { latest: caller, latest_until: until, others_until };
            }
            Entry::Vacant(place) => {
                let (owner, mut shares) = (Owner::client(client), self.shares.lock());
                match shares.take(owner) {
                    Ok(()) => drop(place.insert(Served { latest: caller, latest_until: until, others_until: 0 })),
                    Err(_) if shares.held(owner) > 0 => drop(self.overflowed.insert(owner, until)),
                    Err(_) => self.overflowed_until.store(until, Relaxed),
                }
            }
        }
    }

    /// Whether the client's address may have served someone other than `offender`.
    pub fn are_at(&self, client: ClientNetwork, offender: CallerTag, now: u64) -> bool {
        let is_protected = |served: &Served| {
            now < if served.latest.is_other_than(offender) { served.latest_until } else { served.others_until }
        };
        now < self.overflowed_until.load(Relaxed)
            || self.overflowed.get(&Owner::client(client)).is_some_and(|until| now < *until)
            || self.served.get(&client).is_some_and(|served| is_protected(&served))
    }

    pub fn sweep(&self, now: u64) {
        self.served.retain(|client, served| {
            let is_kept = now < served.latest_until;
            if !is_kept {
                self.shares.lock().remove(Owner::client(*client), 1);
            }
            is_kept
        });
        self.overflowed.retain(|_, until| now < *until);
    }
}
