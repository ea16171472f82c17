//! One thread's access to the fleet's store.

use std::rc::Rc;
use std::sync::Arc;

use super::connect::FleetConfig;
use super::link::{Health, Link};
use super::nonces::Nonces;
use super::sequences::Sequences;
use super::table::Table;
use super::tokens::TokenBuckets;

/// A connection, and each kind of state that is kept behind it.
pub struct FleetStore {
    pub link: Rc<Link>,
    pub(super) nonces: Nonces,
    pub tokens: TokenBuckets,
    pub sequences: Sequences,
    pub table: Table,
}

impl FleetStore {
    /// Starts the task that keeps it connected, on this thread.
    pub fn start(config: Arc<FleetConfig>, health: Arc<Health>) -> Rc<Self> {
        let link = Link::start(config, health);
        Rc::new(Self {
            nonces: Nonces::new(link.clone()),
            tokens: TokenBuckets::new(link.clone()),
            sequences: Sequences::new(link.clone()),
            table: Table::new(link.clone()),
            link,
        })
    }
}
