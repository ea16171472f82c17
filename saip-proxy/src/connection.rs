//! What is known about one client connection.

use std::cell::{Cell, OnceCell, RefCell};
use std::net::IpAddr;
use std::rc::Rc;
use std::task::Waker;

use http::HeaderValue;
use saip_common::maps::FlowKey;
use saip_limits::clock::{monotonic, nanoseconds};
use saip_verify::internal::ConnectionReputation;

use super::Worker;
use super::history::History;
use crate::config::Tls;
use crate::upstream::Tunnel;

/// Times are from [`monotonic`].
pub struct Connection {
    pub flow: FlowKey,
    /// The socket's peer, or the client that its PROXY header names.
    pub peer: Cell<Peer>,
    /// Whether the socket's own peer is a trusted proxy.
    pub is_from_proxy: bool,
    pub peer_header: OnceCell<HeaderValue>,

    /// The names in the client's TLS certificate, if that is trusted.
    pub certified: OnceCell<Vec<String>>,
    pub record: ConnectionReputation,
    pub history: History,
    pub is_tls: bool,
    /// Whether its last request was a verified agent's, which keeps its place when room runs out.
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

/// What the watchdog and the ladder go by.
#[derive(Default)]
pub struct Activity {
    pub exchanges: Cell<usize>,
    /// Those of the exchanges that were admitted.
    pub served_exchanges: Cell<usize>,
    /// The bytes of HTTP/2 answers that have yet to be written.
    pub unsent: Cell<usize>,
    /// How often the socket has been read.
    pub reads: Cell<u64>,
    /// Until when the end of a long HTTP/2 answer may be waiting for the client to open its window.
    pub may_need_window_until: Cell<u64>,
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
    is_served: Cell<bool>,
    /// Whether it counts against `limits.requests`.
    has_place: Cell<bool>,
}

impl Connection {
    pub fn new(flow: FlowKey, peer: Peer, is_tls: bool) -> Self {
        let now = monotonic();
        Self {
            flow,
            peer: Cell::new(peer),
            is_from_proxy: peer.is_trusted,
            peer_header: OnceCell::new(),
            certified: OnceCell::new(),
            record: ConnectionReputation::default(),
            history: History::default(),
            is_tls,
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

    /// Notes who the client's certificate says it is. A trusted proxy's certificate says nothing of its clients.
    pub fn certify(&self, tls: &Tls, session: &rustls::ServerConnection) {
        if !self.peer.get().is_trusted {
            self.certified.get_or_init(|| tls.certified_names(session));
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

    /// Whether the kernel cannot read its requests.
    pub fn is_opaque(&self) -> bool {
        self.is_tls || self.is_http2.get()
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
        Rc::new(Self {
            connection: connection.clone(),
            worker: worker.clone(),
            is_served: Cell::new(false),
            has_place: Cell::new(true),
        })
    }

    pub fn free_place(&self) {
        self.worker.requests.update(|count| count - usize::from(self.has_place.replace(false)));
    }

    pub fn mark_served(&self) {
        self.is_served.set(true);
        self.connection.activity.served_exchanges.update(|count| count + 1);
    }

    /// Notes that an HTTP/2 answer is too long to be sure of fitting in the client's window.
    pub fn mark_long(&self) {
        self.connection.activity.may_need_window_until.set(monotonic() + nanoseconds(self.worker.timeouts.send));
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.free_place();
        self.connection.activity.exchanges.update(|count| count - 1);
        self.connection.activity.served_exchanges.update(|count| count - usize::from(self.is_served.get()));
        self.connection.activity.last_progress.set(monotonic());
        if self.connection.order.get() != Order::CarryOn {
            self.connection.wake();
        }
    }
}
