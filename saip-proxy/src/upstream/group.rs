//! The servers of one upstream, and which of them gets a request.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;

use saip_limits::clock::{SECOND, monotonic};
use tokio::task::spawn_local;

use super::pool::Pool;

/// How long a name's addresses are used before it is looked up again. The system's resolver gives no TTL.
const FRESH_FOR: u64 = 5 * SECOND;
/// After this long they may be someone else's, and are not used even while the lookup is under way.
const USABLE_FOR: u64 = 60 * SECOND;
const MAX_ADDRESSES: usize = 64;

pub struct Group {
    entries: Vec<Rc<Entry>>,
    turn: Cell<usize>,
}

/// One URL of the configuration.
struct Entry {
    /// If the URL has a name, this looks it up for each connection.
    pool: Rc<Pool>,
    /// Empty unless the name has several addresses.
    by_address: RefCell<Vec<Rc<Pool>>>,
    asked_at: Cell<Option<u64>>,
    answered_at: Cell<u64>,
}

impl Group {
    /// There must be at least one pool.
    pub fn new(pools: Vec<Rc<Pool>>) -> Self {
        let entry = |pool| Entry { pool, by_address: RefCell::default(), asked_at: None.into(), answered_at: 0.into() };
        Self { entries: pools.into_iter().map(entry).map(Rc::new).collect(), turn: 0.into() }
    }

    /// That of the first URL.
    pub fn first(&self) -> &Rc<Pool> {
        &self.entries[0].pool
    }

    /// The first result that one of the servers gives.
    pub fn find<T>(&self, mut look: impl FnMut(&Rc<Pool>) -> Option<T>) -> Option<T> {
        self.entries
            .iter()
            .find_map(|entry| look(&entry.pool).or_else(|| entry.by_address.borrow().iter().find_map(&mut look)))
    }

    /// The server for a new request.
    pub fn choose(&self) -> Rc<Pool> {
        self.entries.iter().filter(|entry| entry.pool.connector.has_name()).for_each(Entry::keep_fresh);
        match &self.entries[..] {
            [only] if only.by_address.borrow().is_empty() => only.pool.clone(),
            _ => self.choose_other(&[]).unwrap_or_else(|| self.first().clone()),
        }
    }

    /// Of the servers that have not been tried, one that is up and has the fewest requests. Equal ones take turns. When all
    /// have been tried, names come once more, since their addresses may have changed.
    pub fn choose_other(&self, tried: &[Rc<Pool>]) -> Option<Rc<Pool>> {
        let is_new = |pool: &Rc<Pool>| !tried.iter().any(|other| Rc::ptr_eq(other, pool));
        let mut servers = Vec::new();
        for entry in &self.entries {
            match &entry.by_address.borrow()[..] {
                [] => servers.push(entry.pool.clone()),
                pools => servers.extend_from_slice(pools),
            }
        }
        servers.retain(is_new);
        if servers.iter().any(|pool| pool.health.is_up()) {
            servers.retain(|pool| pool.health.is_up());
        }
        let start = self.turn.replace(self.turn.get().wrapping_add(1)).checked_rem(servers.len());
        servers.rotate_left(start.unwrap_or(0));
        // A request holds its pool until its answer has ended.
        let least_busy = servers.into_iter().min_by_key(Rc::strong_count);
        least_busy.or_else(|| self.entries.iter().map(|entry| entry.pool.clone()).find(is_new))
    }
}

impl Entry {
    fn keep_fresh(self: &Rc<Self>) {
        let now = monotonic();
        if self.asked_at.get().is_some_and(|at| now - at < FRESH_FOR) {
            return;
        }
        if now - self.answered_at.get() > USABLE_FOR {
            self.by_address.take();
        }
        // A lookup holds the entry, and a dead resolver can make that last long.
        if Rc::strong_count(self) > 1 {
            return;
        }
        self.asked_at.set(Some(now));
        let entry = self.clone();
        spawn_local(async move {
            // If it fails, the connections that need the name say so.
            if let Ok(addresses) = entry.pool.connector.look_up().await {
                entry.take_addresses(addresses);
            }
        });
    }

    fn take_addresses(&self, mut addresses: Vec<SocketAddr>) {
        // A host's IPv4 and IPv6 addresses are one server. The resolver puts first the kind that can be reached.
        let is_ipv4 = addresses.first().is_some_and(SocketAddr::is_ipv4);
        addresses.retain(|address| address.is_ipv4() == is_ipv4);
        addresses.sort_unstable();
        addresses.dedup();
        addresses.truncate(if addresses.len() > 1 { MAX_ADDRESSES } else { 0 });
        let known = self.by_address.take();
        let pool = |address| {
            let kept = known.iter().find(|pool| pool.connector.address() == Some(address));
            kept.cloned().unwrap_or_else(|| self.pool.for_address(address))
        };
        self.by_address.replace(addresses.into_iter().map(pool).collect());
        self.answered_at.set(monotonic());
    }
}
