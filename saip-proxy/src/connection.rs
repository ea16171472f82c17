//! What is known about one client connection.

use std::cell::{Cell, OnceCell, RefCell};
use std::mem::discriminant;
use std::net::{IpAddr, SocketAddr};
use std::task::Waker;

use http::HeaderValue;
use saip_limits::clock::monotonic;

use crate::tls::Tls;
use crate::upstream::http1::Http1;
use crate::upstream::private::PrivateConnection;
use crate::upstream::tunnel::Tunnel;

/// Times are from [`monotonic`].
pub struct Connection<S> {
    pub endpoints: Endpoints,
    /// The socket's peer, or the client that its PROXY header names.
    pub peer: Cell<Peer>,
    /// Whether the socket's own peer is a trusted proxy.
    pub is_from_proxy: bool,
    pub(crate) peer_header: OnceCell<HeaderValue>,
    /// The names in the client's TLS certificate, if that is trusted.
    pub certified: OnceCell<Vec<String>>,
    /// The handler's own.
    pub state: S,
    pub is_tls: bool,
    /// Whether the client has used TLS, to this listener or to a proxy that says so in its PROXY header.
    pub is_https: Cell<bool>,
    /// Whether the handler wants it to keep its place when the connection table is full.
    pub has_priority: Cell<bool>,
    pub is_http2: Cell<bool>,
    /// Set by a 101 answer, for when that has been sent.
    pub(crate) tunnel: RefCell<Option<Tunnel>>,
    pub(crate) private_upstream: PrivateConnection<Http1>,
    pub activity: Activity,
    pub shutdown: Cell<Shutdown>,
    pub(crate) waker: OnceCell<Waker>,
}

/// The two ends of a socket. IPv4 addresses are never mapped into IPv6.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Endpoints {
    pub remote: SocketAddr,
    pub local: SocketAddr,
}

#[derive(Clone, Copy)]
pub struct Peer {
    pub address: IpAddr,
    pub is_trusted: bool,
}

/// What the watchdog and the handler go by.
#[derive(Default)]
pub struct Activity {
    pub exchanges: Cell<usize>,
    /// Those of the exchanges that are not merely kept waiting.
    pub slots: Cell<usize>,
    /// Those of the exchanges that were admitted.
    pub served_exchanges: Cell<usize>,
    /// The bytes of HTTP/2 answers that have yet to be written.
    pub unsent: Cell<usize>,
    /// How often the socket has been read.
    pub reads: Cell<u64>,
    /// How many bytes have been written to it.
    pub written: Cell<usize>,
    /// Until when the end of a long HTTP/2 answer may be waiting for the client to open its window.
    pub may_need_window_until: Cell<u64>,
    pub has_begun_tls: Cell<bool>,
    pub has_had_request: Cell<bool>,
    pub is_tunnel: Cell<bool>,
    /// Whether the close follows what is being written at once, so that both can go in one packet.
    pub is_last_write: Cell<bool>,
    /// When the request head that is being waited for began.
    pub head_since: Cell<Option<u64>>,
    /// When an exchange last ended, or some of an answer last moved.
    pub last_progress: Cell<u64>,
    /// When an HTTP/1 client closed its side while it was being answered.
    pub closed_since: Cell<Option<u64>>,
    pub write_blocked_since: Cell<Option<u64>>,
    /// The HTTP/2 answers that have data ready and wait for the client's window.
    pub stalled_responses: Cell<usize>,
}

/// How the connection has been told to close.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shutdown {
    NotRequested,
    /// Answer the next request too, if it comes soon, and close. A client that sends it at any moment loses nothing.
    AfterNext {
        since: u64,
    },
    /// Answer the requests that have arrived, and close.
    Graceful {
        since: u64,
    },
    /// Answer the requests that have arrived, and reset, which frees the socket at once.
    Reset,
    /// Reset now.
    Abort,
}

impl Endpoints {
    pub fn new(remote: SocketAddr, local: SocketAddr) -> Self {
        let canonical = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
        Self { remote: canonical(remote), local: canonical(local) }
    }
}

impl<S> Connection<S> {
    pub(crate) fn new(endpoints: Endpoints, peer: Peer, is_tls: bool, state: S) -> Self {
        let now = monotonic();
        Self {
            endpoints,
            peer: Cell::new(peer),
            is_from_proxy: peer.is_trusted,
            peer_header: OnceCell::new(),
            certified: OnceCell::new(),
            state,
            is_tls,
            is_https: Cell::new(is_tls),
            has_priority: Cell::new(false),
            is_http2: Cell::new(false),
            tunnel: RefCell::default(),
            private_upstream: PrivateConnection::default(),
            activity: Activity {
                head_since: Cell::new(Some(now)),
                last_progress: Cell::new(now),
                ..Activity::default()
            },
            shutdown: Cell::new(Shutdown::NotRequested),
            waker: OnceCell::new(),
        }
    }

    /// Notes who the client's certificate says it is. A trusted proxy's certificate says nothing of its clients.
    pub fn certify(&self, tls: &Tls, session: &rustls::ServerConnection) {
        if !self.peer.get().is_trusted {
            self.certified.get_or_init(|| tls.certified_names(session));
        }
    }

    /// A shutdown is never weakened or put off.
    pub fn shut_down(&self, shutdown: Shutdown) {
        let current = self.shutdown.get();
        if shutdown > current && discriminant(&shutdown) != discriminant(&current) {
            self.shutdown.set(shutdown);
            self.wake();
        }
    }

    pub fn finish(&self) {
        self.shut_down(Shutdown::Graceful { since: monotonic() });
    }

    /// Whether it should take no further request. A new connection first gets the chance to make one.
    pub(crate) fn is_finishing(&self) -> bool {
        matches!(self.shutdown.get(), Shutdown::Graceful { .. }) && self.activity.has_had_request.get()
    }

    /// Whether the client should be told that it takes no further request.
    pub(crate) fn announces_close(&self) -> bool {
        matches!(self.shutdown.get(), Shutdown::AfterNext { .. } | Shutdown::Graceful { .. })
            && self.activity.has_had_request.get()
    }

    /// Whether its requests cannot be read from its packets.
    pub fn is_opaque(&self) -> bool {
        self.is_tls || self.is_http2.get()
    }

    /// Whether nothing is being worked on or sent.
    pub fn is_idle(&self) -> bool {
        self.activity.slots.get() == 0 && self.activity.write_blocked_since.get().is_none()
    }

    pub(crate) fn wake(&self) {
        self.waker.get().into_iter().for_each(Waker::wake_by_ref);
    }
}
