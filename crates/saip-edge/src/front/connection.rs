//! What is known about one client connection.

use std::cell::{Cell, OnceCell, RefCell};
use std::net::IpAddr;
use std::rc::Rc;
use std::task::Waker;

use http::HeaderValue;
use saip_common::maps::FlowKey;

use super::Worker;
use crate::clock::monotonic;
use crate::upstream::Tunnel;
use crate::verify::ConnectionRecord;

/// Times are from [`monotonic`].
pub struct Connection {
    pub flow: FlowKey,
    /// The socket's peer, or the client that its PROXY header names.
    pub peer: Cell<Peer>,
    /// Whether the socket's own peer is a trusted proxy.
    pub is_from_proxy: bool,
    pub peer_header: OnceCell<HeaderValue>,
    pub record: ConnectionRecord,
    /// Whether it has served a verified agent, which keeps its place when room runs out.
    pub is_known: Cell<bool>,
    pub is_http2: Cell<bool>,
    /// Set by a 101 answer, for when hyper has sent that.
    pub tunnel: RefCell<Option<(Tunnel, Rc<Exchange>)>>,
    pub activity: Activity,
    pub order: Cell<Order>,
    pub waker: OnceCell<Waker>,
}

#[derive(Clone, Copy)]
pub struct Peer {
    pub address: IpAddr,
    pub is_trusted: bool,
}

/// What the watchdog goes by.
#[derive(Default)]
pub struct Activity {
    pub exchanges: Cell<usize>,
    pub has_had_request: Cell<bool>,
    pub is_tunnel: Cell<bool>,
    /// When the request head that is being waited for began.
    pub head_since: Cell<Option<u64>>,
    /// When an exchange last ended, or some of an answer last moved.
    pub last_progress: Cell<u64>,
    pub write_blocked_since: Cell<Option<u64>>,
    /// The HTTP/2 answers that have data ready and wait for the client's window.
    pub stalled_answers: Cell<usize>,
}

/// What the connection has been told to do.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Order {
    CarryOn,
    /// Answer the requests that have arrived, and close.
    Finish {
        since: u64,
    },
    /// Answer the requests that have arrived, and reset, which frees the socket at once.
    Reset,
    /// Reset now.
    Abort,
}

/// One request, from its head until both bodies have ended.
pub struct Exchange {
    pub connection: Rc<Connection>,
    worker: Rc<Worker>,
}

impl Connection {
    pub fn new(flow: FlowKey, peer: Peer) -> Self {
        let now = monotonic();
        Self {
            flow,
            peer: Cell::new(peer),
            is_from_proxy: peer.is_trusted,
            peer_header: OnceCell::new(),
            record: ConnectionRecord::default(),
            is_known: Cell::new(false),
            is_http2: Cell::new(false),
            tunnel: RefCell::default(),
            activity: Activity {
                head_since: Cell::new(Some(now)),
                last_progress: Cell::new(now),
                ..Activity::default()
            },
            order: Cell::new(Order::CarryOn),
            waker: OnceCell::new(),
        }
    }

    /// An order is never weakened or put off.
    pub fn give(&self, order: Order) {
        let current = self.order.get();
        if order > current && !matches!((current, order), (Order::Finish { .. }, Order::Finish { .. })) {
            self.order.set(order);
            self.wake();
        }
    }

    pub fn finish(&self) {
        self.give(Order::Finish { since: monotonic() });
    }

    /// Whether nothing is being answered or sent.
    pub fn is_idle(&self) -> bool {
        self.activity.exchanges.get() == 0 && self.activity.write_blocked_since.get().is_none()
    }

    fn wake(&self) {
        self.waker.get().into_iter().for_each(Waker::wake_by_ref);
    }
}

impl Exchange {
    pub fn begin(worker: &Rc<Worker>, connection: &Rc<Connection>) -> Rc<Self> {
        worker.requests.update(|count| count + 1);
        let activity = &connection.activity;
        activity.exchanges.update(|count| count + 1);
        activity.has_had_request.set(true);
        activity.head_since.set(None);
        Rc::new(Self { connection: connection.clone(), worker: worker.clone() })
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.worker.requests.update(|count| count - 1);
        self.connection.activity.exchanges.update(|count| count - 1);
        self.connection.activity.last_progress.set(monotonic());
        if self.connection.order.get() != Order::CarryOn {
            self.connection.wake();
        }
    }
}
