//! Who has been sending claims that fail. The sender is charged, never the identity that it names.

use std::cell::Cell;
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use saip_limits::clock::SECOND;
use saip_limits::{ClientNetwork, KeyedHash, Owner};

/// Each failure is a second of debt for the address, which time pays off.
const TOLERATED_DEBT: u64 = 10 * SECOND;
const MAX_DEBT: u64 = 60 * SECOND;
const TOLERATED_FAILURES: u8 = 2;
const SLOTS: usize = 1 << 16;

/// The order in which signatures are checked. Suspects share a few resources, so each comes with its address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reputation {
    Good,
    /// Many claims from this address have failed, but not on this connection.
    SuspectAddress(Owner),
    SuspectConnection(Owner),
}

/// Half a mebibyte. Addresses that share a slot share a debt, which only ever costs them priority.
pub struct Suspects {
    hash: KeyedHash,
    in_debt_until: Box<[AtomicU64]>,
}

/// The failures on one connection, less its successes.
#[derive(Default)]
pub struct ConnectionReputation(Cell<u8>);

impl Reputation {
    /// For a suspect: which of the two kinds it is, as an index, and whose share it takes.
    pub(crate) fn suspect(self) -> Option<(usize, Owner)> {
        match self {
            Self::Good => None,
            Self::SuspectAddress(sender) => Some((0, sender)),
            Self::SuspectConnection(sender) => Some((1, sender)),
        }
    }
}

impl Default for Suspects {
    fn default() -> Self {
        Self { hash: KeyedHash::random(), in_debt_until: (0..SLOTS).map(|_| AtomicU64::new(0)).collect() }
    }
}

impl Suspects {
    /// `connection` is `None` for a trusted proxy's, which carries many clients.
    pub fn reputation(&self, client: IpAddr, connection: Option<&ConnectionReputation>, now: u64) -> Reputation {
        if connection.is_some_and(|record| record.0.get() > TOLERATED_FAILURES) {
            Reputation::SuspectConnection(Owner::address(client))
        } else if self.slot(client).load(Relaxed) > now + TOLERATED_DEBT {
            Reputation::SuspectAddress(Owner::address(client))
        } else {
            Reputation::Good
        }
    }

    pub fn charge(&self, client: IpAddr, connection: Option<&ConnectionReputation>, now: u64) {
        let slot = self.slot(client);
        slot.store((slot.load(Relaxed).max(now) + SECOND).min(now + MAX_DEBT), Relaxed);
        if let Some(record) = connection {
            record.0.update(|failures| failures.saturating_add(1));
        }
    }

    fn slot(&self, client: IpAddr) -> &AtomicU64 {
        &self.in_debt_until[self.hash.of(&[&ClientNetwork::of(client).0]) as usize % SLOTS]
    }
}

impl ConnectionReputation {
    pub fn credit(&self) {
        self.0.update(|failures| failures.saturating_sub(1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_mark_their_connection_and_address_until_they_stop() {
        let (suspects, client) = (Suspects::default(), IpAddr::from([192, 0, 2, 1]));
        let (forger, neighbour) = (ConnectionReputation::default(), ConnectionReputation::default());
        let sender = Owner::address(client);
        (0..1000).for_each(|_| suspects.charge(client, Some(&forger), SECOND));
        assert_eq!(suspects.reputation(client, Some(&forger), SECOND), Reputation::SuspectConnection(sender));
        assert_eq!(suspects.reputation(client, Some(&neighbour), SECOND), Reputation::SuspectAddress(sender));
        assert_eq!(suspects.reputation(client, Some(&neighbour), 51 * SECOND), Reputation::Good);
    }
}
