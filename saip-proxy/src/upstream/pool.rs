//! One worker's connections to one upstream server.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::connect::{Connector, Lease};
use super::error::UpstreamError;
use super::health::{Health, Outages, PROBE_PERIOD};
use super::http1::Http1;
use super::http2::Http2;
use crate::settings::Timeouts;

const MAX_IDLE: usize = 1024;
/// An unused connection is closed after one to two of these.
const IDLE_PERIOD: Duration = Duration::from_secs(15);
/// A probe's connection has to stay open this long. A relay before a dead server accepts it, and then closes it.
const PROBE_LIFE: Duration = Duration::from_millis(200);

pub struct Pool {
    pub(super) health: Health,
    is_probed: Cell<bool>,
    pub(super) connector: Connector,
    pub(super) timeouts: Timeouts,
    /// The most recently used is last.
    #[expect(clippy::vec_box, reason = "a connection moves in and out with each request")]
    idle: RefCell<Vec<Box<Http1>>>,
    /// The fewest idle connections there have been in this period. That many were not needed.
    fewest_idle: Cell<usize>,
    shared: RefCell<Vec<Rc<Http2>>>,
}

impl Pool {
    /// Must be called on the worker's thread.
    pub fn start(connector: Connector, timeouts: Timeouts, outages: Arc<Outages>) -> Rc<Self> {
        let (is_probed, idle, fewest_idle, shared) = Default::default();
        let health = Health::new(connector.to_string(), outages);
        let pool = Rc::new(Self { health, is_probed, connector, timeouts, idle, fewest_idle, shared });
        spawn_local(close_unused(Rc::downgrade(&pool)));
        pool
    }

    /// A pool for one of the addresses of this one's name.
    pub(super) fn for_address(&self, address: SocketAddr) -> Rc<Self> {
        Self::start(self.connector.for_address(address), self.timeouts, self.health.outages.clone())
    }

    /// If that puts the server down, it is probed until it is back.
    pub(super) fn note_failure(self: &Rc<Self>, error: &UpstreamError) {
        self.health.note_failure(error);
        if !self.health.is_up() && !self.is_probed.replace(true) {
            spawn_local(probe(Rc::downgrade(self), self.health.rest()));
        }
    }

    /// A connection that is open already.
    pub(super) fn reuse(&self, needs_http1: bool) -> Option<Lease> {
        if !needs_http1 && let Some(lease) = self.share() {
            return Some(lease);
        }
        let mut idle = self.idle.borrow_mut();
        let link = std::iter::from_fn(|| idle.pop()).find_map(|mut link| link.is_reusable().then_some(link));
        self.fewest_idle.update(|fewest| fewest.min(idle.len()));
        link.map(Lease::Http1)
    }

    /// The newest HTTP/2 connection that has a free stream.
    pub(super) fn share(&self) -> Option<Lease> {
        let link = self.shared.borrow().iter().rfind(|link| link.has_room())?.clone();
        link.was_used.set(true);
        Some(Lease::Http2(link))
    }

    pub(super) async fn connect(&self, needs_http1: bool) -> Result<Lease, UpstreamError> {
        let connected = timeout(self.timeouts.connect, self.connector.connect(needs_http1)).await;
        let lease = connected.map_err(|_| UpstreamError::Timeout("connect"))?.map_err(UpstreamError::Connect)?;
        if let Lease::Http2(link) = &lease {
            let mut shared = self.shared.borrow_mut();
            shared.retain(|link| link.is_open());
            shared.push(link.clone());
        }
        Ok(lease)
    }

    /// Takes a connection back, if its exchange has ended cleanly.
    pub(super) fn keep(&self, mut link: Box<Http1>) {
        if !link.make_idle() {
            return;
        }
        let mut idle = self.idle.borrow_mut();
        if let Some(owner) = link.owner.clone() {
            owner.keep(link);
        } else if idle.len() < MAX_IDLE {
            idle.push(link);
        }
    }
}

async fn close_unused(pool: Weak<Pool>) {
    loop {
        sleep(IDLE_PERIOD).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut idle = pool.idle.borrow_mut();
        idle.drain(..pool.fewest_idle.get());
        pool.fewest_idle.set(idle.len());
        pool.shared.borrow_mut().retain(|link| link.was_used.take() || Rc::strong_count(link) > 1);
    }
}

/// It sends no request, since no request is sure to get an answer from every site.
async fn probe(pool: Weak<Pool>, mut pause: Duration) {
    loop {
        sleep(std::mem::replace(&mut pause, PROBE_PERIOD)).await;
        let Some(pool) = pool.upgrade() else { return };
        if let Ok(Ok(mut lease)) = timeout(pool.timeouts.connect, pool.connector.connect(false)).await {
            sleep(PROBE_LIFE).await;
            let is_open = match &mut lease {
                Lease::Http1(link) => link.is_reusable(),
                Lease::Http2(link) => link.is_open(),
            };
            if is_open {
                pool.health.note_reachable();
            }
        }
        if pool.health.is_up() {
            return pool.is_probed.set(false);
        }
    }
}
