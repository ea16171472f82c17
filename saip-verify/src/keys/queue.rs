//! Bounds lookups, so that neither a slow domain nor a flood of made-up ids holds up the rest.

use parking_lot::Mutex;
use saip_limits::{Allowance, Bounds, Full, Owner, Ticket, WorkQueue};

use crate::batch::Reputation;

const AT_ONCE: Bounds = Bounds { total: 128, each: 16 };
const WAITING: Bounds = Bounds { total: 1 << 15, each: 512 };
/// The lookups that all suspects of one reputation may cause in a second.
const BY_SUSPECTS: Bounds = Bounds::of(200);

pub struct LookupQueue {
    queue: WorkQueue,
    /// By reputation.
    suspects: Mutex<[Allowance; 2]>,
}

impl Default for LookupQueue {
    fn default() -> Self {
        let suspects = [BY_SUSPECTS; 2].map(Allowance::per_second).into();
        Self { queue: WorkQueue::new(AT_ONCE, WAITING), suspects }
    }
}

impl LookupQueue {
    /// `domain` is the one that is asked about, and `reputation` that of whoever asks.
    pub fn enter(&self, domain: Owner, reputation: Reputation, now: u64) -> Result<Ticket, Full> {
        reputation.suspect().map_or(Ok(()), |(kind, sender)| self.suspects.lock()[kind].take(sender, now))?;
        self.queue.enter(domain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_suspect_has_an_allowance_of_which_one_address_cannot_take_all() {
        let (queue, [flooder, other]) = (LookupQueue::default(), [1, 2].map(|n| Owner::address([192, 0, 2, n].into())));
        let domains = || (0..1000).map(|number| Owner::domain(&format!("n{number}.example")));
        let admitted = |reputation| domains().filter(|domain| queue.enter(*domain, reputation, 1).is_ok()).count();
        let senders = [
            Reputation::SuspectConnection(flooder),
            Reputation::SuspectAddress(flooder),
            Reputation::SuspectAddress(other),
            Reputation::Good,
        ];
        assert_eq!(senders.map(admitted), [150, 150, 19, 1000]);
    }
}
