//! Decides whose work begins next when a worker has more than it can do.
//!
//! The runtime takes its tasks in turn, whoever they are for. So only a bounded amount of work begins in each pass
//! through them, and the rest waits here, where a light caller can overtake it. Nothing is counted until then.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use saip_limits::clock::{SECOND, monotonic, nanoseconds};
use saip_limits::{FairQueue, Payer, Position};
use saip_verify::internal::Capacity;
use tokio::sync::{Notify, oneshot};

use super::connection::{Exchange, Server};
use crate::config::{Limits, Timeouts};
use crate::report::QueueCounts;

/// How many requests begin in one pass.
const BUDGET: usize = 256;
/// In requests.
const HANDSHAKE_COST: usize = 16;
/// How long a heavy caller's work may wait while a light one's does too.
const MAX_DELAY_BESIDE_LIGHT: u64 = SECOND;
const SHED_PERIOD: Duration = Duration::from_millis(100);

/// Each has an equal share of the budget, so a flood in one leaves the others theirs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    /// Requests of verified agents and confirmed crawlers, as far as that is known before they are checked.
    Proved,
    /// Other requests with a signature.
    Signed,
    Unsigned,
    Handshakes,
}

/// What wants to begin.
pub enum Work {
    Request { exchange: Rc<Exchange>, is_signed: bool },
    Handshake,
}

pub struct Scheduler {
    server: Rc<Server>,
    lanes: [RefCell<FairQueue<Waiter>>; Lane::ALL.len()],
    waiting: Cell<usize>,
    budget: Cell<usize>,
    wake: Notify,
    limits: Cell<Limits>,
    max_wait: Cell<u64>,
    counts: Arc<QueueCounts>,
}

struct Waiter {
    work: Work,
    /// It is dropped to refuse.
    turn: oneshot::Sender<Capacity>,
}

/// Takes a waiter out of its lane if its client leaves.
struct Seat<'a> {
    scheduler: &'a Scheduler,
    lane: Lane,
    position: Position,
}

impl Lane {
    const ALL: [Self; 4] = [Self::Proved, Self::Signed, Self::Unsigned, Self::Handshakes];
}

impl Work {
    fn cost(&self) -> usize {
        if matches!(self, Self::Handshake) { HANDSHAKE_COST } else { 1 }
    }
}

impl Scheduler {
    pub fn new(server: Rc<Server>, limits: Limits, timeouts: &Timeouts, counts: Arc<QueueCounts>) -> Self {
        let (lanes, waiting, wake) = Default::default();
        Self {
            server,
            lanes,
            waiting,
            budget: BUDGET.into(),
            wake,
            limits: limits.into(),
            max_wait: nanoseconds(timeouts.queue).into(),
            counts,
        }
    }

    pub(super) fn configure(&self, limits: Limits, timeouts: &Timeouts) {
        self.limits.set(limits);
        self.max_wait.set(nanoseconds(timeouts.queue));
        self.wake.notify_one();
    }

    /// Lets a request begin, if the worker is far from overloaded.
    pub(super) fn begin_request(&self) -> bool {
        self.server.requests() <= self.limits.get().requests / 2 && self.begin(1)
    }

    pub(super) fn begin_handshake(&self) -> bool {
        self.begin(HANDSHAKE_COST)
    }

    /// Charges the payer, and waits for its turn. `make_room` frees a slot for a signed request, if it can.
    pub(super) async fn wait(&self, work: Work, lane: Lane, payer: Payer, make_room: impl Fn() -> bool) -> Capacity {
        if let Work::Request { exchange, .. } = &work {
            exchange.release_slot();
        }
        let (turn, has_turn) = oneshot::channel();
        let position = {
            let mut queue = self.lane(lane).borrow_mut();
            let position = queue.charge(payer, monotonic());
            if self.waiting.get() == 0
                && self.budget.get() > 0
                && let Some(capacity) = self.room_for(&work, lane, queue.is_light(payer), make_room)
            {
                queue.pass(position);
                self.start(&work);
                return capacity;
            }
            queue.wait(position, payer, Waiter { work, turn });
            position
        };
        let _seat = Seat { scheduler: self, lane, position };
        self.waiting.update(|count| count + 1);
        self.counts.queued.fetch_add(1, Relaxed);
        if self.waiting.get() > self.limits.get().connections.max(self.limits.get().requests) {
            let longest = self.lanes.iter().max_by_key(|queue| queue.borrow().len());
            self.refuse(Vec::from_iter(longest.and_then(|queue| queue.borrow_mut().pop_last())));
        }
        self.wake.notify_one();
        has_turn.await.unwrap_or(Capacity::None)
    }

    pub(super) fn refund(&self, lane: Lane, payer: Payer) {
        self.lane(lane).borrow_mut().refund(payer);
    }

    /// Hands out a new budget after each pass.
    pub async fn run(&self, make_room: impl Fn() -> bool) {
        let mut shed_at = 0;
        loop {
            let is_waiting = self.waiting.get() > 0;
            tokio::select! {
                biased;
                () = self.wake.notified() => {}
                () = self.server.slot_freed(), if is_waiting => {}
                () = async { tokio::time::sleep(SHED_PERIOD).await }, if is_waiting => {}
            }
            // This returns once every task that is ready has run, and with them those that the network has news for.
            tokio::task::yield_now().await;
            self.budget.set(BUDGET);
            self.release(&make_room);
            if self.waiting.get() > 0 && monotonic() >= shed_at {
                shed_at = monotonic() + nanoseconds(SHED_PERIOD);
                let [any, heavy] =
                    [self.max_wait.get(), MAX_DELAY_BESIDE_LIGHT].map(|wait| monotonic().saturating_sub(wait));
                let overdue = self.lanes.each_ref().map(|queue| queue.borrow_mut().remove_overdue(any, heavy));
                overdue.into_iter().for_each(|waiters| self.refuse(waiters));
            }
        }
    }

    fn release(&self, make_room: &impl Fn() -> bool) {
        let mut spent = [Some(0); Lane::ALL.len()];
        while self.budget.get() > 0
            && let Some((used, lane)) =
                Lane::ALL.into_iter().filter_map(|lane| Some((spent[lane as usize]?, lane))).min_by_key(|it| it.0)
        {
            let mut queue = self.lane(lane).borrow_mut();
            let room =
                queue.first().and_then(|(first, is_light)| self.room_for(&first.work, lane, is_light, make_room));
            spent[lane as usize] = room.and_then(|capacity| {
                let Waiter { work, turn } = queue.pop_first()?;
                self.waiting.update(|count| count - 1);
                self.start(&work);
                // A waiter that has gone has left its lane.
                let _ = turn.send(capacity);
                Some(used + work.cost())
            });
        }
    }

    /// The last eighth of the slots is for signed requests, and light callers and confirmed crawlers can use half of it.
    fn room_for(&self, work: &Work, lane: Lane, is_light: bool, make_room: impl Fn() -> bool) -> Option<Capacity> {
        let Work::Request { is_signed, .. } = *work else { return Some(Capacity::ForAll) };
        let (used, limit) = (self.server.requests(), self.limits.get().requests);
        let is_favoured = !is_signed && (is_light || lane == Lane::Proved);
        if used < limit - limit / if is_favoured { 16 } else { 8 } {
            return Some(Capacity::ForAll);
        }
        (is_signed && (used < limit || make_room())).then_some(Capacity::ForVerified)
    }

    fn begin(&self, cost: usize) -> bool {
        let may_begin = self.budget.get() > 0 && self.waiting.get() == 0;
        if may_begin {
            self.spend(cost);
        }
        may_begin
    }

    fn start(&self, work: &Work) {
        if let Work::Request { exchange, .. } = work {
            exchange.take_slot();
        }
        self.spend(work.cost());
    }

    fn spend(&self, cost: usize) {
        let before = self.budget.replace(self.budget.get().saturating_sub(cost));
        if before >= BUDGET / 2 && self.budget.get() < BUDGET / 2 {
            self.wake.notify_one();
        }
    }

    fn refuse(&self, waiters: Vec<Waiter>) {
        self.waiting.update(|count| count - waiters.len());
        self.counts.shed.fetch_add(waiters.len() as u64, Relaxed);
    }

    fn lane(&self, lane: Lane) -> &RefCell<FairQueue<Waiter>> {
        &self.lanes[lane as usize]
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let waiter = self.scheduler.lane(self.lane).borrow_mut().remove(self.position);
        self.scheduler.waiting.update(|count| count - usize::from(waiter.is_some()));
    }
}
