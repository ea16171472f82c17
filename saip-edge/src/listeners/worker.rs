//! The state of one worker thread.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use saip_crawlers::Confirmation;
use saip_limits::{ClientNetwork, Owner, Payer};
use saip_policy::Decision;
use saip_verify::Caller;
use saip_verify::internal::{Capacity, Claims, Request};

use super::auth_cache::AuthCache;
use super::connection::{Connection, Exchange, Server};
use super::escalation::Escalation;
use super::scheduler::{Lane, Scheduler, Work};
use super::spool::Spool;
use crate::config::{Limits, Timeouts};
use crate::pipeline::Pipeline;

/// What all listeners on one thread share.
pub struct Worker {
    pub pipeline: Pipeline,
    pub server: Rc<Server>,
    pub limits: Cell<Limits>,
    pub timeouts: Cell<Timeouts>,
    pub escalation: Escalation,
    pub scheduler: Scheduler,
    pub spool: RefCell<Arc<Spool>>,
    pub answers: Arc<AuthCache>,
}

/// What a request's client has been charged for it in a lane, if anything.
pub struct Charged(Option<Lane>);

impl Worker {
    /// `limits` are this worker's share.
    pub(super) fn configure(&self, limits: Limits, timeouts: Timeouts, spool: Arc<Spool>) {
        self.server.configure(limits.into(), timeouts.into());
        self.scheduler.configure(limits, &timeouts);
        self.limits.set(limits);
        self.timeouts.set(timeouts);
        self.spool.replace(spool);
    }

    /// Waits until a request may begin, and sets whom there is room for.
    pub(super) async fn admit(&self, exchange: &Rc<Exchange>, request: &mut Request<'_>) -> Charged {
        if self.scheduler.begin_request() { Charged(None) } else { Box::pin(self.queue(exchange, request)).await }
    }

    pub(super) async fn admit_handshake(&self, connection: &Connection) -> bool {
        let peer = connection.peer.get();
        if self.scheduler.begin_handshake() || peer.is_trusted {
            return true;
        }
        let lane = if self.pipeline.node().search_ranges.load().contains(peer.address) {
            Lane::Proved
        } else {
            Lane::Handshakes
        };
        connection.state.is_handshake_charged.set(lane == Lane::Handshakes);
        let payer = Payer::client(ClientNetwork::of(peer.address));
        Box::pin(self.scheduler.wait(Work::Handshake, lane, payer, || false)).await != Capacity::None
    }

    /// Once a caller has proved who it is, its address is no longer charged for it, and its connection changes lanes.
    pub(super) fn settle(
        &self,
        charged: Charged,
        connection: &Connection,
        request: &Request<'_>,
        caller: &Caller,
        decision: &Decision,
    ) {
        let agent = caller.identities().first().filter(|_| decision.verdict.as_ref().is_ok_and(|it| it.is_verified));
        let crawler =
            caller.crawler().filter(|it| decision.verdict.is_ok() && it.confirmation() == Confirmation::Confirmed);
        let state = &connection.state;
        if agent.is_none() && crawler.is_none() {
            return state.proved.set(None);
        }
        for lane in charged.0.into_iter().chain(state.is_handshake_charged.take().then_some(Lane::Handshakes)) {
            self.scheduler.refund(lane, Payer::client(ClientNetwork::of(request.client)));
        }
        // A trusted proxy's connection carries many clients.
        if state.proved.get().is_none() && !connection.peer.get().is_trusted {
            let vendor = agent.map(|agent| Owner::domain(agent.name.subject().vendor));
            state.proved.set(vendor.or(crawler.map(|claim| Owner::named(&[claim.crawler.key.as_bytes()]))));
        }
    }

    async fn queue(&self, exchange: &Rc<Exchange>, request: &mut Request<'_>) -> Charged {
        let (is_signed, client) =
            (Claims::may_be_signed(request.headers), Payer::client(ClientNetwork::of(request.client)));
        let (lane, payer) = match exchange.connection.state.proved.get() {
            Some(owner) => (Lane::Proved, Payer::owner(owner)),
            None if self.pipeline.node().search_ranges.load().contains(request.client) => (Lane::Proved, client),
            None => (if is_signed { Lane::Signed } else { Lane::Unsigned }, client),
        };
        let work = Work::Request { exchange: exchange.clone(), is_signed };
        request.capacity = self.scheduler.wait(work, lane, payer, || self.pipeline.make_room()).await;
        request.arrived = request.arrived.advanced();
        Charged(Some(lane).filter(|lane| *lane != Lane::Proved))
    }

    /// For mail, which does not queue: whom there is room for. A signed request that finds none takes the place of one that is kept waiting.
    pub fn capacity_for(&self, request: &Request<'_>) -> Capacity {
        let limit = self.limits.get().requests;
        match limit.checked_sub(self.server.requests()) {
            None if Claims::may_be_signed(request.headers) && self.pipeline.make_room() => Capacity::ForVerified,
            None => Capacity::None,
            Some(left) if left < limit / 8 => Capacity::ForVerified,
            Some(_) => Capacity::ForAll,
        }
    }
}
