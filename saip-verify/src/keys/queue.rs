//! Bounds lookups, so that neither a slow domain nor a flood of made-up ids holds up the rest.

use std::sync::Arc;

use parking_lot::Mutex;
use saip_limits::Quota;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

use crate::batch::Reputation;

const AT_ONCE: usize = 128;
/// Registered domains are spread over this many lanes by a keyed hash.
const LANES: usize = 64;
const AT_ONCE_IN_LANE: usize = 16;
const WAITING_IN_LANE: usize = 512;
/// The lookups that all suspects of one reputation may cause together.
const SUSPECT_RATE: Quota = Quota::per_second(200);

pub struct LookupQueue {
    running: Arc<Semaphore>,
    lanes: Box<[Lane]>,
    /// By reputation.
    paid_until: Mutex<[u64; 3]>,
}

struct Lane {
    waiting: Arc<Semaphore>,
    running: Arc<Semaphore>,
}

/// A place in the queue.
pub struct Ticket {
    _place: OwnedSemaphorePermit,
    lane: Arc<Semaphore>,
    queue: Arc<Semaphore>,
}

impl Default for LookupQueue {
    fn default() -> Self {
        let permits = |count| Arc::new(Semaphore::new(count));
        let lanes = (0..LANES).map(|_| Lane { waiting: permits(WAITING_IN_LANE), running: permits(AT_ONCE_IN_LANE) });
        Self { running: permits(AT_ONCE), lanes: lanes.collect(), paid_until: Mutex::default() }
    }
}

impl LookupQueue {
    /// `None` if the lookup is refused.
    pub fn enter(&self, domain_hash: usize, reputation: Reputation, now: u64) -> Option<Ticket> {
        if reputation != Reputation::Good {
            SUSPECT_RATE.take(&mut self.paid_until.lock()[reputation as usize], now).ok()?;
        }
        let lane = &self.lanes[domain_hash % LANES];
        let place = lane.waiting.clone().try_acquire_owned().ok()?;
        Some(Ticket { _place: place, lane: lane.running.clone(), queue: self.running.clone() })
    }
}

impl Ticket {
    /// The lookup may run while the result is held.
    pub async fn turn(&self) -> [Option<SemaphorePermit<'_>>; 2] {
        [self.lane.acquire().await.ok(), self.queue.acquire().await.ok()]
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_slow_domain_fills_only_its_own_lane() {
        let queue = LookupQueue::default();
        let tickets: Vec<_> = (0..10_000).filter_map(|_| queue.enter(1, Reputation::Good, 0)).collect();
        let running: Vec<_> = tickets.iter().filter_map(|ticket| ticket.turn().now_or_never()).collect();
        assert_eq!((tickets.len(), running.len()), (WAITING_IN_LANE, AT_ONCE_IN_LANE));
        assert!(queue.enter(2, Reputation::Good, 0).unwrap().turn().now_or_never().is_some());
    }

    #[test]
    fn each_suspect_standing_has_a_rate_of_its_own() {
        let queue = LookupQueue::default();
        let admitted = |reputation| (0..1000).filter_map(|domain| queue.enter(domain, reputation, 1)).count();
        assert_eq!(
            [Reputation::SuspectConnection, Reputation::SuspectAddress, Reputation::Good].map(admitted),
            [200, 200, 1000]
        );
    }
}
