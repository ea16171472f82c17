//! A worker's open connections: their limit, who makes way when it is reached, and the drain.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::rc::Rc;

use foldhash::HashMap;
use saip_common::maps::FlowKey;
use saip_limits::ClientNetwork;
use tokio::sync::Notify;

use super::connection::{Connection, Order};

pub struct Registry {
    connections: RefCell<HashMap<FlowKey, Rc<Connection>>>,
    capacity: usize,
    emptied: Notify,
    /// When a search for connections to evict last found none.
    fruitless_at: std::cell::Cell<u64>,
}

impl Registry {
    pub fn new(capacity: usize) -> Self {
        Self { connections: RefCell::default(), capacity, emptied: Notify::new(), fruitless_at: 0.into() }
    }

    pub fn len(&self) -> usize {
        self.connections.borrow().len()
    }

    pub(super) fn insert(&self, connection: Rc<Connection>) {
        // A client can reuse its port only after a reset, so the earlier connection is dead.
        if let Some(earlier) = self.connections.borrow_mut().insert(connection.flow, connection) {
            earlier.give(Order::Abort);
        }
    }

    pub(super) fn remove(&self, connection: &Rc<Connection>) {
        let mut connections = self.connections.borrow_mut();
        if connections.get(&connection.flow).is_some_and(|held| Rc::ptr_eq(held, connection)) {
            connections.remove(&connection.flow);
        }
        if connections.is_empty() {
            self.emptied.notify_one();
        }
    }

    /// Whether there is room for one more, after evicting if need be.
    pub(super) fn make_room(&self) -> bool {
        self.len() < self.capacity || self.evict()
    }

    /// Closes up to one connection in 32, from the addresses that hold the most. One that is busy, or
    /// a verified agent's, goes only if its address holds more than an eighth of all, and an agent's
    /// only when no stranger's is left to take. Those of trusted proxies stay.
    pub(super) fn evict(&self) -> bool {
        let now = saip_limits::clock::monotonic();
        if now - self.fruitless_at.get() < saip_limits::clock::SECOND / 10 {
            return false;
        }
        let mut connections = self.connections.borrow_mut();
        let network = |connection: &Connection| ClientNetwork::of(connection.peer.get().address);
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
                    connection.flow,
                )
            })
            .collect();
        if victims.iter().any(|((is_known, ..), _)| !is_known) {
            victims.retain(|((is_known, ..), _)| !is_known);
        }
        victims.sort_unstable_by_key(|(rank, _)| *rank);
        for (_, flow) in victims.iter().take(self.capacity.div_ceil(32)) {
            connections.remove(flow).into_iter().for_each(|connection| connection.give(Order::Abort));
        }
        if victims.is_empty() {
            self.fruitless_at.set(now);
        }
        !victims.is_empty()
    }

    pub(super) fn get(&self, flow: &FlowKey) -> Option<Rc<Connection>> {
        self.connections.borrow().get(flow).cloned()
    }

    pub(super) fn all(&self) -> Vec<Rc<Connection>> {
        self.connections.borrow().values().cloned().collect()
    }

    /// Tells every connection to finish, and waits until all have.
    pub async fn drain(&self) {
        self.connections.borrow().values().for_each(|connection| connection.finish());
        while self.len() > 0 {
            self.emptied.notified().await;
        }
    }
}
