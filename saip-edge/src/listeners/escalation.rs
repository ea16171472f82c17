//! Escalates refusals: first answers, then drops, then a ban or a slowdown. `docs/operators/kernel.md` describes it.

use std::sync::Arc;
use std::time::Duration;

use saip_common::maps::FlowKey;
use saip_common::subject::Fields;
use saip_crawlers::{Confirmation, Purpose};
use saip_limits::clock::{Now, SECOND};
use saip_policy::{Access, CallerTag, Decision, Offence, Refusal, Scope};
use saip_proto::{Outcome, Subject};
use saip_proxy::Shutdown;
use saip_verify::{Caller, Evidence};

use super::addresses::{Addresses, client_of};
use super::connection::{Connection, ConnectionTable};
use crate::kernel::{Mark, endpoints, flow_key};
use crate::node::Node;

/// After so many refusals in a row, a connection is a flood's even if it has once served someone.
const FLOOD_RUN: u16 = 16;
/// A connection that gets more requests than this through, unanswerable as they are, is told to close. It is twice
/// what HTTP/2 can have under way when the connection is marked.
const MAX_PAST_ANSWERING: u16 = 256;
/// One that goes on to this many has ignored that.
const MAX_AFTER_CLOSE: u16 = 4 * MAX_PAST_ANSWERING;
/// No longer than the shortest `Retry-After`, so a client that obeys that keeps its connection.
const MUTE: u64 = SECOND;
/// How long a refusal is held back where the kernel has not dropped its request.
const PAUSE: Duration = Duration::from_millis(100);

/// One worker's part in escalation.
pub struct Escalation {
    node: Arc<Node>,
    pub addresses: Addresses,
}

impl Escalation {
    pub fn new(node: Arc<Node>) -> Self {
        Self { addresses: Addresses::new(node.clone()), node }
    }

    /// Holds a decision for or against the connection that its request came on. Gives how long to hold a refusal back.
    pub(super) fn note(
        &self,
        connection: &Connection,
        caller: &Caller,
        decision: &Decision,
        now: Now,
    ) -> Option<Duration> {
        connection.has_priority.set(decision.verdict.as_ref().is_ok_and(|admission| admission.is_verified));
        // A trusted proxy's connection carries many clients.
        if connection.is_from_proxy {
            return None;
        }
        let (history, id) = (&connection.state.history, caller.kernel_id().filter(|_| !is_search_crawler(caller)));
        history.has_asked.set(true);
        let is_only_id = history.carry(id);
        match &decision.verdict {
            Ok(admission) => {
                history.has_served.set(true);
                history.refusals.set(0);
                history.past_answering.set(0);
                self.unmark(connection);
                self.addresses.note_served(connection, || self.tag(id.filter(|_| admission.is_verified)), now);
                None
            }
            Err(refusal) => {
                if !is_only_id && matches!(history.mark.get(), Some((Mark::Tied(_), _))) {
                    self.unmark(connection);
                }
                self.refused(connection, caller, refusal, decision.is_past_answering, now).then_some(PAUSE)
            }
        }
    }

    /// Says whether to hold the refusal back.
    fn refused(
        &self,
        connection: &Connection,
        caller: &Caller,
        refusal: &Refusal,
        is_id_past_answering: bool,
        now: Now,
    ) -> bool {
        let history = &connection.state.history;
        if refusal.scope == Scope::Request || self.node.is_spared(connection.peer.get().address, now) {
            return false;
        }
        if refusal.scope == Scope::Network {
            connection.finish();
            return false;
        }
        history.refusals.update(|count| count.saturating_add(1));
        let is_flood =
            history.refusals.get() >= FLOOD_RUN || !(history.has_served.get() || refusal.scope == Scope::Connection);
        let (offender, is_its_own) = if matches!(refusal.scope, Scope::BlockedId | Scope::ThrottledId { .. }) {
            let is_tied = self.tie(connection, now);
            if !is_id_past_answering {
                return false;
            }
            // The kernel cannot judge this connection. It may be able to judge the client's next.
            if !is_tied && self.node.working_kernel().is_some() {
                connection.finish();
            }
            // In plaintext the kernel drops throttled claims unproved, and those could be forged.
            // They count as anyone's here too, so that it makes no difference whether it is on.
            let is_proved = refusal.cause.outcome != Outcome::Throttled || connection.is_opaque();
            (caller.kernel_id().filter(|_| is_proved), history.only_id(|_| ()).is_some())
        } else {
            let is_anonymous = caller.evidence() == Evidence::None && caller.crawler().is_none();
            if self.node.sender_answers.take(client_of(connection), is_anonymous, now.monotonic) || !is_flood {
                return false;
            }
            self.mute(connection, now);
            (None, true)
        };
        let offence = Offence::refused(self.tag(offender), refusal);
        if is_flood {
            self.addresses.strike(connection, offence.clone(), now);
        }
        history.offence.replace(Some(offence));
        self.bound_past_answering(connection) && (is_flood || is_its_own)
    }

    /// Counts a refusal that the kernel has not spared the daemon, and says whether such a one is held back. Only
    /// HTTP/1 has one request at a time, so that no more of them wait than there are connections.
    fn bound_past_answering(&self, connection: &Connection) -> bool {
        let count = &connection.state.history.past_answering;
        count.update(|count| count.saturating_add(1));
        if count.get() > MAX_AFTER_CLOSE || connection.shutdown.get() == Shutdown::Reset {
            connection.shut_down(Shutdown::Abort);
        } else if count.get() > MAX_PAST_ANSWERING {
            connection.finish();
        }
        // The kernel drops what comes after the first, unless it was sent without waiting for the answer.
        !connection.is_http2.get() && (count.get() > 1 || self.node.working_kernel().is_none())
    }

    /// Frees those of the dropped connections that are this worker's.
    pub fn free_dropped(&self, connections: &ConnectionTable, flows: &[FlowKey]) {
        let (Some(kernel), now) = (&self.node.kernel, Now::read()) else { return };
        for connection in flows.iter().filter_map(|flow| connections.get(&endpoints(flow))) {
            let Some(flow) = kernel.dropped_flow(&flow_key(connection.endpoints)) else { continue };
            connection.shut_down(Shutdown::Reset);
            let history = &connection.state.history;
            let offence = history.offence.borrow().clone().unwrap_or(match flow.blocked_tag {
                0 => Offence { outcome: Some(Outcome::Throttled), ..Offence::NO_REQUEST },
                tag => Offence { caller: CallerTag::Subject(tag), outcome: Some(Outcome::Blocked), rule: None },
            });
            self.node.recent_limits.note(client_of(&connection).network(), Some(offence.clone()), now.monotonic);
            if !history.has_served.get() {
                self.addresses.strike(&connection, offence, now);
            }
        }
    }

    /// Brings the open connections under rules that have just changed.
    pub fn review(&self, connections: &ConnectionTable) {
        let (settings, networks, now) = (self.node.settings.load(), self.node.networks.load(), Now::read());
        let is_blocked = |id: &str| settings.block_on(Subject::split(id), now).is_some();
        for connection in connections.all().iter().filter(|it| !it.is_from_proxy && settings.policy.mode.is_enforced())
        {
            let (address, history) = (connection.peer.get().address, &connection.state.history);
            if self.node.is_spared(address, now) {
                continue;
            }
            if networks.access(address, now) == Some(Access::Block) {
                connection.shut_down(Shutdown::Abort);
            } else if connection.is_opaque() && history.only_id(is_blocked) == Some(true) {
                self.tie(connection, now);
            }
        }
    }

    /// Has the kernel judge the connection's next request as its one subject's, if it has one.
    fn tie(&self, connection: &Connection, now: Now) -> bool {
        let subject = connection.state.history.only_id(|id| self.fields(id)).flatten();
        subject.is_some_and(|subject| connection.is_opaque() && self.mark(connection, Mark::Tied(subject), now))
    }

    /// An HTTP/2 request can be as short as a ping. So short data passes only until it has turned out to be a request.
    fn mute(&self, connection: &Connection, now: Now) {
        let earlier = connection.state.history.mark.get();
        let was_muted = matches!(earlier, Some((Mark::Muted { until, .. }, _)) if now.monotonic < until);
        let passes_control = connection.is_opaque() && !was_muted;
        self.mark(connection, Mark::Muted { until: now.monotonic + MUTE, passes_control }, now);
    }

    /// A mark is safe only while nothing is being served, since the kernel cannot tell a request from an upload.
    fn mark(&self, connection: &Connection, mark: Mark, now: Now) -> bool {
        let (history, activity) = (&connection.state.history, &connection.activity);
        let is_at_rest = activity.served_exchanges.get() == 0 && activity.may_need_window_until.get() < now.monotonic;
        let Some(kernel) = self.node.working_kernel().filter(|_| is_at_rest) else { return false };
        if history.mark.get().is_none_or(|(_, reads)| reads != activity.reads.get()) {
            history.mark.set(Some((mark, activity.reads.get())));
            kernel.set_mark(flow_key(connection.endpoints), Some(mark));
        }
        true
    }

    /// The request may have been on its way when the connection was marked, so the kernel may still hold the mark.
    fn unmark(&self, connection: &Connection) {
        if connection.state.history.mark.take().is_some()
            && let Some(kernel) = self.node.working_kernel()
        {
            kernel.set_mark(flow_key(connection.endpoints), None);
        }
    }

    fn fields(&self, id: &str) -> Option<Fields> {
        self.node.subject_hasher.fields(Subject::split(id))
    }

    fn tag(&self, id: Option<&str>) -> CallerTag {
        id.and_then(|id| self.fields(id)).map_or(CallerTag::Anyone, |fields| CallerTag::Subject(fields.tag()))
    }
}

fn is_search_crawler(caller: &Caller) -> bool {
    caller
        .crawler()
        .is_some_and(|it| it.crawler.purpose == Purpose::Search && it.confirmation() == Confirmation::Confirmed)
}
