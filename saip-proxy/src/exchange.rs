//! One request and its response.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, Waker};

use http::{Response, StatusCode};
use saip_limits::clock::{monotonic, nanoseconds};

use crate::connection::{Connection, Shutdown};
use crate::interims::Interims;
use crate::server::Server;
use crate::upstream::error::UpstreamError;

/// Is told how an exchange has ended.
pub trait Observer {
    /// `status` is `None` if the client has left before there was an answer. `bytes` are those of the answer's body.
    fn end(&self, status: Option<StatusCode>, bytes: u64);
}

/// One request, from its head until both bodies have ended.
pub struct Exchange<S> {
    pub connection: Rc<Connection<S>>,
    server: Rc<Server<S>>,
    is_served: Cell<bool>,
    /// Whether it counts in [`Server::requests`].
    has_slot: Cell<bool>,
    pub(crate) status: Cell<Option<StatusCode>>,
    /// The bytes of the answer's body that have been handed to the connection.
    pub(crate) sent: Cell<u64>,
    pub(crate) interims: Interims,
    observer: Cell<Option<Rc<dyn Observer>>>,
}

impl<S> Exchange<S> {
    pub fn begin(server: &Rc<Server<S>>, connection: &Rc<Connection<S>>) -> Rc<Self> {
        server.requests.update(|count| count + 1);
        let activity = &connection.activity;
        activity.exchanges.update(|count| count + 1);
        activity.slots.update(|count| count + 1);
        activity.has_had_request.set(true);
        activity.head_since.set(None);
        Rc::new(Self {
            connection: connection.clone(),
            server: server.clone(),
            is_served: Cell::new(false),
            has_slot: Cell::new(true),
            status: Cell::new(None),
            sent: Cell::new(0),
            interims: Interims::default(),
            observer: Cell::new(None),
        })
    }

    pub fn observe(&self, observer: Rc<dyn Observer>) {
        self.observer.set(Some(observer));
    }

    pub fn release_slot(&self) {
        if self.has_slot.replace(false) {
            self.server.requests.update(|count| count - 1);
            self.connection.activity.slots.update(|count| count - 1);
            self.server.awaiting_slot.take().into_iter().for_each(Waker::wake);
        }
    }

    pub fn take_slot(&self) {
        if !self.has_slot.replace(true) {
            self.server.requests.update(|count| count + 1);
            self.connection.activity.slots.update(|count| count + 1);
        }
    }

    pub fn mark_served(&self) {
        self.is_served.set(true);
        self.connection.activity.served_exchanges.update(|count| count + 1);
    }

    /// What has `100 Continue` sent, from any task. It must be made in the task that answers the request.
    pub(crate) async fn invitation(self: &Rc<Self>) -> impl FnOnce() + use<S> {
        let (exchange, task) = (self.clone(), poll_fn(|context| Poll::Ready(context.waker().clone())).await);
        move || {
            let mut response = Response::new(());
            *response.status_mut() = StatusCode::CONTINUE;
            exchange.interims.push(response);
            task.wake();
        }
    }

    /// The client has had the answer's head, so only the log can give the cause.
    pub(crate) fn log_broken_answer(&self, error: &UpstreamError) {
        if self.server.error_log.upstream.admits() {
            tracing::warn!(cause = error.with_causes(), "the upstream's answer has been cut short");
        }
    }

    /// Notes that an HTTP/2 answer is too long to be sure of fitting in the client's window.
    pub(crate) fn mark_long(&self) {
        self.connection.activity.may_need_window_until.set(monotonic() + nanoseconds(self.server.timeouts.get().send));
    }
}

impl<S> Drop for Exchange<S> {
    fn drop(&mut self) {
        if let Some(observer) = self.observer.take() {
            observer.end(self.status.get(), self.sent.get());
        }
        self.release_slot();
        self.connection.activity.exchanges.update(|count| count - 1);
        self.connection.activity.served_exchanges.update(|count| count - usize::from(self.is_served.get()));
        self.connection.activity.last_progress.set(monotonic());
        if self.connection.shutdown.get() != Shutdown::NotRequested {
            self.connection.wake();
        }
    }
}
