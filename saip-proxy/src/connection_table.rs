//! A thread's open connections: their limit, who makes way when it is reached, and the drain.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::rc::Rc;

use foldhash::HashMap;
use saip_limits::ClientNetwork;
use tokio::sync::Notify;

use crate::connection::{Connection, Endpoints, Order};

pub struct Registry<S> {
    connections: RefCell<HashMap<Endpoints, Rc<Connection<S>>>>,
    capacity: usize,
    emptied: Notify,
    /// When a search for connections to evict last found none.
    fruitless_at: std::cell::Cell<u64>,
}

impl<S> Registry<S> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { connections: RefCell::default(), capacity, emptied: Notify::new(), fruitless_at: 0.into() }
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
            earlier.give(Order::Abort);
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
        self.len() < self.capacity || self.evict()
    }

    /// Closes up to one connection in 32, from the addresses that hold the most. One that is busy, or
    /// has priority, goes only if its address holds more than an eighth of all, and one with priority
    /// only when no other is left to take. Those of trusted proxies stay.
    pub(crate) fn evict(&self) -> bool {
        let now = saip_limits::clock::monotonic();
        if now - self.fruitless_at.get() < saip_limits::clock::SECOND / 10 {
            return false;
        }
        let mut connections = self.connections.borrow_mut();
        let network = |connection: &Connection<S>| ClientNetwork::of(connection.peer.get().address);
        let mut held: HashMap<_, usize> = HashMap::default();
        connections.values().for_each(|connection| *held.entry(network(connection)).or_default() += 1);

        let mut victims: Vec<_> = connections
            .values()
            .filter(|connection| !connection.peer.get().is_trusted)
            .map(|connection| (held[&network(connection)], connection.is_known.get(), connection))
            .filter(|(count, is_known, connection)| {
                (connection.is_idle() && !is_known) || *count > (self.capacity / 8).max(4)
            })
            .map(|(count, is_known, connection)| {
                (
                    (is_known, Reverse(count), !connection.is_idle(), connection.activity.last_progress.get()),
                    connection.endpoints,
                )
            })
            .collect();
        if victims.iter().any(|((is_known, ..), _)| !is_known) {
            victims.retain(|((is_known, ..), _)| !is_known);
        }
        victims.sort_unstable_by_key(|(rank, _)| *rank);
        for (_, endpoints) in victims.iter().take(self.capacity.div_ceil(32)) {
            connections.remove(endpoints).into_iter().for_each(|connection| connection.give(Order::Abort));
        }
        if victims.is_empty() {
            self.fruitless_at.set(now);
        }
        !victims.is_empty()
    }

    pub fn get(&self, endpoints: &Endpoints) -> Option<Rc<Connection<S>>> {
        self.connections.borrow().get(endpoints).cloned()
    }

    pub fn all(&self) -> Vec<Rc<Connection<S>>> {
        self.connections.borrow().values().cloned().collect()
    }

    /// Tells every connection to finish, and waits until all have.
    pub async fn drain(&self) {
        self.connections.borrow().values().for_each(|connection| connection.finish());
        while !self.is_empty() {
            self.emptied.notified().await;
        }
    }
}
