//! The copies of each host's robots.txt, which all workers share. Times are monotonic.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use saip_crawlers::robots::Robots;
use saip_limits::clock::SECOND;
use saip_limits::{Allowance, Bounds, Cache, ClientNetwork, KeyedHash, Owner, Quota, Shares};
use tokio::sync::watch;

const MAX_BYTES: usize = 64 << 20;
/// What a host counts for beside its rules, which bounds the number of hosts.
const HOST_BYTES: usize = 1024;
const UNDER_WAY: Bounds = Bounds::of(256);
/// How long after a failed fetch the next is made.
const PAUSE: u64 = 10 * SECOND;
/// Anyone can make up hosts. These are the fetches for new ones: from one address, and from all. Confirmed crawlers
/// have the same again to themselves.
const ADDRESS_RATE: Quota = Quota { interval: SECOND / 5, burst: 50 };
const IN_A_SECOND: Bounds = Bounds::of(100);
/// How many addresses' rates are remembered.
const ADDRESSES: usize = 4096;

pub struct RobotsCache {
    hash: KeyedHash,
    state: Mutex<State>,
}

struct State {
    /// Each takes the share of the address that first asked for it.
    copies: Cache<Held>,
    /// Each is closed when its fetch ends.
    under_way: HashMap<u128, watch::Receiver<()>>,
    fetching: Shares,
    /// A copy that is no newer than this is fetched again.
    outdated_at: u64,
    /// For claimed and for confirmed crawlers.
    allowances: [Allowance; 2],
    /// Each address's bucket.
    paid_until: Cache<u64>,
}

#[derive(Clone)]
struct Held {
    /// The last that could be had.
    robots: Option<Arc<Robots>>,
    tried_at: u64,
    expires_at: u64,
    has_failed: bool,
}

/// Who wants a copy.
#[derive(Clone, Copy)]
pub struct Asker {
    pub client: IpAddr,
    pub is_confirmed: bool,
}

#[derive(Default)]
pub struct Lookup {
    pub robots: Option<Arc<Robots>>,
    /// The asker has to make this fetch, and hand it to [`RobotsCache::finish`].
    pub fetch: Option<Fetch>,
    /// It is closed when a fetch that is worth waiting for has ended.
    pub arrival: Option<watch::Receiver<()>>,
}

pub struct Fetch {
    key: u128,
    asker: Owner,
    _under_way: watch::Sender<()>,
}

impl Default for RobotsCache {
    fn default() -> Self {
        // With one shard, so that the largest file fits.
        let weigh = |held: &Held| HOST_BYTES + held.robots.as_ref().map_or(0, |robots| robots.memory());
        let state = State {
            copies: Cache::weighted(1, MAX_BYTES, weigh),
            under_way: HashMap::default(),
            fetching: Shares::new(UNDER_WAY),
            outdated_at: 0,
            allowances: [IN_A_SECOND; 2].map(Allowance::per_second),
            paid_until: Cache::new(ADDRESSES),
        };
        Self { hash: KeyedHash::random(), state: state.into() }
    }
}

impl RobotsCache {
    /// The parts of `site` are whatever its file may depend on.
    pub fn look_up(&self, site: &[&[u8]], asker: Asker, now: u64) -> Lookup {
        let (key, state) = (self.hash.of(site), &mut *self.state.lock());
        let held = state.copies.get(key);
        let mut lookup = Lookup { robots: held.as_ref().and_then(|held| held.robots.clone()), ..Lookup::default() };
        if held.as_ref().is_some_and(|held| now < held.expires_at && held.tried_at > state.outdated_at) {
            return lookup;
        }
        let owner = Owner::address(asker.client);
        if !state.under_way.contains_key(&key)
            && state.fetching.admits(owner, 1)
            && (held.is_some() || self.may_fetch_new(state, asker, now))
        {
            let (sender, arrival) = watch::channel(());
            state.under_way.insert(key, arrival);
            state.fetching.add(owner, 1);
            lookup.fetch = Some(Fetch { key, asker: owner, _under_way: sender });
        }
        // No request waits for a file that is failing.
        let is_failing = held.is_some_and(|held| held.has_failed && held.tried_at > state.outdated_at);
        Lookup { arrival: state.under_way.get(&key).filter(|_| !is_failing).cloned(), ..lookup }
    }

    /// The copy that is held, however old it is.
    pub fn held(&self, site: &[&[u8]]) -> Option<Arc<Robots>> {
        self.state.lock().copies.get(self.hash.of(site))?.robots
    }

    /// `fetched` has the file and the seconds for which it holds. Without it, the last copy goes on holding.
    pub fn finish(&self, fetch: Fetch, fetched: Option<(Robots, u64)>, now: u64) {
        let state = &mut *self.state.lock();
        let held = match fetched {
            Some((robots, seconds)) => Held {
                robots: Some(robots.into()),
                tried_at: now,
                expires_at: now + seconds * SECOND,
                has_failed: false,
            },
            None => {
                let robots = state.copies.get(fetch.key).and_then(|held| held.robots);
                Held { robots, tried_at: now, expires_at: now + PAUSE, has_failed: true }
            }
        };
        state.copies.insert(fetch.key, held, || fetch.asker);
        state.fetching.remove(fetch.asker, 1);
        state.under_way.remove(&fetch.key);
    }

    /// Has each file fetched again when it is next needed.
    pub fn outdate(&self, now: u64) {
        self.state.lock().outdated_at = now;
    }

    fn may_fetch_new(&self, state: &mut State, Asker { client, is_confirmed }: Asker, now: u64) -> bool {
        let (bucket, owner) =
            (self.hash.of(&[&ClientNetwork::of(client).0, &[is_confirmed.into()]]), Owner::address(client));
        let mut paid_until = state.paid_until.get(bucket).unwrap_or_default();
        let has_token = ADDRESS_RATE.take(&mut paid_until, now).is_ok();
        state.paid_until.insert(bucket, paid_until, || owner);
        has_token && state.allowances[usize::from(is_confirmed)].take(owner, now).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SITE: &[&[u8]] = &[b"site.example"];

    fn asker(number: u32, is_confirmed: bool) -> Asker {
        Asker { client: std::net::Ipv4Addr::from_bits(number).into(), is_confirmed }
    }

    /// Whether there is a copy, a fetch to make, and one to wait for.
    fn shape(lookup: &Lookup) -> [bool; 3] {
        [lookup.robots.is_some(), lookup.fetch.is_some(), lookup.arrival.is_some()]
    }

    #[test]
    fn one_fetch_serves_all_and_the_last_copy_outlives_failures_without_holding_requests_up() {
        let cache = RobotsCache::default();
        let at = |seconds| cache.look_up(SITE, asker(1, false), seconds * SECOND);
        let first = at(100);
        assert_eq!([shape(&first), shape(&at(100))], [[false, true, true], [false, false, true]]);
        cache.finish(first.fetch.unwrap(), Some((Robots::default(), 60)), 100 * SECOND);
        assert_eq!(shape(&at(159)), [true, false, false]);

        let expired = at(160);
        assert_eq!(shape(&expired), [true, true, true]);
        cache.finish(expired.fetch.unwrap(), None, 160 * SECOND);
        assert_eq!([shape(&at(169)), shape(&at(170))], [[true, false, false], [true, true, false]]);
    }

    #[test]
    fn made_up_hosts_cause_few_fetches_and_leave_confirmed_crawlers_theirs() {
        let cache = RobotsCache::default();
        let is_fetched = |host: u32, asker| {
            let fetch = cache.look_up(&[&host.to_le_bytes()], asker, 100 * SECOND).fetch;
            fetch.map(|fetch| cache.finish(fetch, None, 100 * SECOND)).is_some()
        };
        assert_eq!((0..1000).filter(|host| is_fetched(*host, asker(1, false))).count(), 50);
        assert_eq!((1000..9000).filter(|host| is_fetched(*host, asker(*host, false))).count(), 50);
        assert!(is_fetched(9000, asker(1, true)));
    }
}
