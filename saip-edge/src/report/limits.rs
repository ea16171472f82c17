//! What the views show of floods: who has lately been dropped or over their rate of connections, and what has queued.

use std::sync::atomic::AtomicU64;

use foldhash::HashMap;
use ipnet::IpNet;
use parking_lot::Mutex;
use saip_limits::clock::SECOND;
use saip_policy::Offence;

/// It only serves the views, so any more are limited and not shown.
const MAX_SHOWN: usize = 1024;
const SHOWN_FOR: u64 = 10 * SECOND;

#[derive(Default)]
pub struct RecentLimits {
    /// The key says whether it is for dropped requests.
    seen: Mutex<HashMap<(IpNet, bool), Sighting>>,
    /// Those that the daemon has reset as soon as it accepted them.
    pub refused_connections: AtomicU64,
}

struct Sighting {
    offence: Option<Offence>,
    at: u64,
}

/// The requests and TLS handshakes that have had to wait for their turn, and those of them that were refused.
#[derive(Default)]
pub struct QueueCounts {
    pub queued: AtomicU64,
    pub shed: AtomicU64,
}

impl RecentLimits {
    /// `offence` is why its requests are dropped, or `None` if it is over its rate of new connections.
    pub fn note(&self, network: IpNet, offence: Option<Offence>, now: u64) {
        let (mut seen, key) = (self.seen.lock(), (network, offence.is_some()));
        if seen.len() < MAX_SHOWN || seen.contains_key(&key) {
            seen.insert(key, Sighting { offence, at: now });
        }
    }

    /// Also forgets the others.
    pub fn current(&self, now: u64) -> Vec<(IpNet, Option<Offence>)> {
        let mut seen = self.seen.lock();
        seen.retain(|_, sighting| now < sighting.at + SHOWN_FOR);
        seen.iter().map(|((network, _), sighting)| (*network, sighting.offence.clone())).collect()
    }
}
