//! What all listeners on one thread share.

use std::cell::Cell;
use std::sync::Arc;

use crate::connection_table::ConnectionTable;
use crate::error_log::ErrorLog;
use crate::settings::{Limits, Timeouts};

/// `S` is what the handlers keep for each connection.
pub struct Server<S> {
    pub connections: ConnectionTable<S>,
    pub error_log: Arc<ErrorLog>,
    pub(crate) limits: Limits,
    pub(crate) timeouts: Timeouts,
    pub(crate) requests: Cell<usize>,
}

impl<S> Server<S> {
    pub fn new(limits: Limits, timeouts: Timeouts, error_log: Arc<ErrorLog>) -> Self {
        Self {
            connections: ConnectionTable::new(limits.connections),
            error_log,
            limits,
            timeouts,
            requests: Cell::new(0),
        }
    }

    /// How many requests are being answered.
    pub fn requests(&self) -> usize {
        self.requests.get()
    }
}
