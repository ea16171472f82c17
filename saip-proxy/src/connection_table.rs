//! A thread's open connections: their limit, who makes way when it is reached, and the drain.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::rc::Rc;

use foldhash::HashMap;
use saip_limits::ClientNetwork;
use tokio::sync::Notify;

use crate::connection::{Connection, Endpoints, Shutdown};

/// How many connections a browser may open to one site.
const ORDINARY: usize = 6;

pub struct ConnectionTable<S> {
    connections: RefCell<HashMap<Endpoints, Rc<Connection<S>>>>,
    pub(crate) capacity: Cell<usize>,
    emptied: Notify,
    /// When a search for connections to evict last found none.
    failed_eviction_at: Cell<u64>,
}

impl<S> ConnectionTable<S> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            connections: RefCell::default(),
            capacity: capacity.into(),
            emptied: Notify::new(),
            failed_eviction_at: 0.into(),
        }
    }

    pub fn len(&self) -> usize {
        self.connections.borrow().len()
    }

    pub fn is_empty(&self) -> bool {
        self.connections.borrow().is_empty()
    }

    pub(crate) fn insert(&self, connection: Rc<Connection<S>>) {
        // A client can reuse its port only after a reset, so the earlier connection is dead.
        if let Some(earlier) = self.connections.borrow_mut().insert(connection.endpoints, connection) {
            earlier.shut_down(Shutdown::Abort);
        }
    }

    pub(crate) fn remove(&self, connection: &Rc<Connection<S>>) {
        let mut connections = self.connections.borrow_mut();
        if connections.get(&connection.endpoints).is_some_and(|held| Rc::ptr_eq(held, connection)) {
            connections.remove(&connection.endpoints);
        }
        if connections.is_empty() {
            self.emptied.notify_one();
        }
    }

    /// Whether there is room for one more, after evicting if need be.
    pub(crate) fn make_room(&self) -> bool {
        self.len() < self.capacity.get() || self.evict()
    }

    /// Closes up to one connection in 32, from the addresses that hold the most. One that is busy, or
    /// has priority, goes only if its address holds more than an eighth of all, and one with priority
    /// only when no other is left to take. Those of trusted proxies stay.
    ///
    /// Addresses with an ordinary number count alike, so there the longest idle goes first. Otherwise a flood with one
    /// connection for each address would push out a visitor's second, before its request has been read.
    pub(crate) fn evict(&self) -> bool {
        let now = saip_limits::clock::monotonic();
        if now - self.failed_eviction_at.get() < saip_limits::clock::SECOND / 10 {
            return false;
        }
        let mut connections = self.connections.borrow_mut();
        let network = |connection: &Connection<S>| ClientNetwork::of(connection.peer.get().address);
        let mut held: HashMap<_, usize> = HashMap::default();
        connections.values().for_each(|connection| *held.entry(network(connection)).or_default() += 1);

        let too_many = (self.capacity.get() / 8).max(4);
        let weight = |count: usize| Reverse(count.max(ORDINARY.min(too_many)));
        let mut victims: Vec<_> = connections
            .values()
            .filter(|connection| !connection.peer.get().is_trusted)
            .map(|connection| (held[&network(connection)], connection.has_priority.get(), connection))
            .filter(|(count, has_priority, connection)| (connection.is_idle() && !has_priority) || *count > too_many)
            .map(|(count, has_priority, connection)| {
                (
                    (has_priority, weight(count), !connection.is_idle(), connection.activity.last_progress.get()),
                    connection.endpoints,
                )
            })
            .collect();
        if victims.iter().any(|((has_priority, ..), _)| !has_priority) {
            victims.retain(|((has_priority, ..), _)| !has_priority);
        }
        victims.sort_unstable_by_key(|(rank, _)| *rank);
        for (_, endpoints) in victims.iter().take(self.capacity.get().div_ceil(32)) {
            connections.remove(endpoints).into_iter().for_each(|connection| connection.shut_down(Shutdown::Abort));
        }
        if victims.is_empty() {
            self.failed_eviction_at.set(now);
        }
        !victims.is_empty()
    }

    pub fn get(&self, endpoints: &Endpoints) -> Option<Rc<Connection<S>>> {
        self.connections.borrow().get(endpoints).cloned()
    }

    pub fn all(&self) -> Vec<Rc<Connection<S>>> {
        self.connections.borrow().values().cloned().collect()
    }

    /// Tells every connection to close, and waits until all have.
    pub async fn drain(&self, shutdown: Shutdown) {
        self.connections.borrow().values().for_each(|connection| connection.shut_down(shutdown));
        while !self.is_empty() {
            self.emptied.notified().await;
        }
    }
}
