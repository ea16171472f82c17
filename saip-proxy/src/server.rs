//! What all listeners on one thread share.

use std::cell::Cell;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use crate::connection_table::ConnectionTable;
use crate::error_log::ErrorLog;
use crate::settings::{Limits, Timeouts};

/// `S` is what the handlers keep for each connection.
pub struct Server<S> {
    pub connections: ConnectionTable<S>,
    pub error_log: Arc<ErrorLog>,
    pub(crate) limits: Cell<Limits>,
    pub(crate) timeouts: Cell<Timeouts>,
    pub(crate) requests: Cell<usize>,
    /// The task that waits in [`Self::slot_freed`].
    pub(crate) awaiting_slot: Cell<Option<Waker>>,
}

impl<S> Server<S> {
    pub fn new(limits: Limits, timeouts: Timeouts, error_log: Arc<ErrorLog>) -> Self {
        Self {
            connections: ConnectionTable::new(limits.connections),
            error_log,
            limits: limits.into(),
            timeouts: timeouts.into(),
            requests: Cell::new(0),
            awaiting_slot: Cell::new(None),
        }
    }

    /// They hold for open connections too. If those are too many, they make way as new ones come.
    pub fn configure(&self, limits: Limits, timeouts: Timeouts) {
        self.connections.capacity.set(limits.connections);
        self.limits.set(limits);
        self.timeouts.set(timeouts);
    }

    /// How many requests are being answered.
    pub fn requests(&self) -> usize {
        self.requests.get()
    }

    /// Waits until fewer are than now. Only one task may do so.
    pub async fn slot_freed(&self) {
        let before = self.requests();
        poll_fn(|context| {
            self.awaiting_slot.set(Some(context.waker().clone()));
            if self.requests() < before { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}
