//! Escalates refusals: first answers, then drops, then a shut-out. `docs/reference/kernel.md` describes it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use saip_common::maps::FlowKey;
use saip_common::subject::Fields;
use saip_limits::clock::{Now, SECOND};
use saip_limits::{ClientNetwork, LogLimiter};
use saip_policy::{Access, CallerTag, Decision, Refusal, Scope};
use saip_proto::{Outcome, Subject};
use saip_proxy::Shutdown;
use saip_verify::Caller;

use super::connection::{Connection, ConnectionTable};
use super::history::Carried;
use crate::kernel::{Kernel, endpoints, flow_key};
use crate::node::Node;

/// How often one connection renews the protection of its address.
const RENEWAL: u64 = 5 * SECOND;
/// A client that gets more requests than this past a mark, unanswerable as they are, is evading it.
/// It is twice what HTTP/2 can have under way when the connection is marked.
const MAX_PAST_MARK: u16 = 256;

/// How long a refusal is held back where the kernel would have dropped its request.
const PAUSE: Duration = Duration::from_millis(100);

/// One worker's part in escalation.
pub struct Escalation {
    node: Arc<Node>,
    log: LogLimiter,
}

impl Escalation {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node, log: LogLimiter::default() }
    }

    /// For a connection that has got past the kernel, or was made before the order.
    pub(super) fn is_shut_out(&self, peer: IpAddr) -> bool {
        self.node.shut_outs.as_ref().is_some_and(|shut_outs| {
            let now = Now::read();
            shut_outs.is_shut_out(ClientNetwork::of(peer), now.monotonic) && !self.is_exempt(peer, now)
        })
    }

    /// Holds a decision for or against the connection that its request came on.
    pub(super) fn note(&self, connection: &Connection, caller: &Caller, decision: &Decision, now: Now) {
        connection.has_priority.set(decision.verdict.as_ref().is_ok_and(|admission| admission.is_verified));
        match &decision.verdict {
            // A trusted proxy's connection carries many clients.
            _ if connection.is_from_proxy => {}
            Ok(admission) => self.admitted(connection, caller.kernel_id(), admission.is_verified, now),
            Err(refusal) => self.refused(connection, caller.kernel_id(), refusal, decision.is_past_answering, now),
        }
    }

    fn admitted(&self, connection: &Connection, id: Option<&str>, is_verified: bool, now: Now) {
        let history = &connection.state.history;
        history.carry(id);
        history.past_mark.set(0);
        self.unmark(connection);

        if self.node.shut_outs.is_some() {
            self.note_served(connection, tag(id.filter(|_| is_verified).and_then(|id| self.fields(id))), now);
        }
    }

    /// A long download or a WebSocket protects its address for as long as it lasts.
    pub fn renew(&self, connections: &ConnectionTable, now: Now) {
        for connection in connections.all().iter().filter(|connection| connection.activity.served_exchanges.get() > 0) {
            connection
                .state
                .history
                .served
                .get()
                .into_iter()
                .for_each(|(caller, _)| self.note_served(connection, caller, now));
        }
    }

    fn note_served(&self, connection: &Connection, caller: CallerTag, now: Now) {
        let (Some(shut_outs), served) = (&self.node.shut_outs, &connection.state.history.served) else { return };
        if served.get().is_none_or(|(last, at)| last != caller || at + RENEWAL < now.monotonic) {
            served.set(Some((caller, now.monotonic)));
            let client = ClientNetwork::of(connection.peer.get().address);
            shut_outs.note_served(client, caller, now.monotonic, || self.node.publish_shut_out(client, None));
        }
    }

    fn refused(&self, connection: &Connection, id: Option<&str>, refusal: &Refusal, is_past_answering: bool, now: Now) {
        if !connection.state.history.carry(id) {
            self.unmark(connection);
        }
        match refusal.scope {
            _ if self.is_exempt(connection.peer.get().address, now) => {}
            Scope::Request => {}
            Scope::Network => connection.finish(),
            Scope::Sender => self.strike(connection, CallerTag::Anyone, now),
            Scope::BlockedId | Scope::ThrottledId { .. } => {
                let is_marked = self.mark(connection, now);
                if !is_past_answering {
                    return;
                }
                // In plaintext the kernel drops throttled claims unproved, and those could be forged.
                // They count as anyone's here too, so that it makes no difference whether it is on.
                let is_own = refusal.cause.outcome != Outcome::Throttled || connection.is_opaque();
                self.strike(connection, tag(id.filter(|_| is_own).and_then(|id| self.fields(id))), now);
                connection.state.history.past_mark.update(|count| count.saturating_add(1));
                // The kernel cannot judge this connection. It may be able to judge the client's next.
                if self.kernel().is_some() && (!is_marked || connection.state.history.past_mark.get() > MAX_PAST_MARK) {
                    connection.finish();
                }
            }
        }
    }

    /// How long to hold a refusal back. Without the kernel, that is what keeps a flood from taking the worker's
    /// time. HTTP/1 has one request at a time, so no more of them wait than there are connections.
    pub(super) fn pause(&self, connection: &Connection, decision: &Decision) -> Option<Duration> {
        let is_flood = decision.is_past_answering && self.kernel().is_none();
        let is_its_own =
            !connection.is_from_proxy && matches!(*connection.state.history.carried.borrow(), Carried::Only(_));
        (is_flood
            && is_its_own
            && !connection.is_http2.get()
            && !self.is_exempt(connection.peer.get().address, Now::read()))
        .then_some(PAUSE)
    }

    /// Frees those of the dropped connections that are this worker's. Only a connection that was
    /// accepted counts against its address, so a forged source cannot.
    pub fn free_dropped(&self, connections: &ConnectionTable, flows: &[FlowKey]) {
        let (Some(kernel), now) = (&self.node.kernel, Now::read()) else { return };
        for connection in flows.iter().filter_map(|flow| connections.get(&endpoints(flow))) {
            if let Some(flow) = kernel.dropped_flow(&flow_key(connection.endpoints)) {
                connection.shut_down(Shutdown::Reset);
                self.strike(
                    &connection,
                    if flow.blocked_tag == 0 { CallerTag::Anyone } else { CallerTag::Subject(flow.blocked_tag) },
                    now,
                );
            }
        }
    }

    /// Brings the open connections under rules that have just changed.
    pub fn review(&self, connections: &ConnectionTable) {
        let (settings, networks, now) = (self.node.settings.load(), self.node.networks.load(), Now::read());
        let is_blocked = |id: &str| settings.block_on(Subject::split(id), now).is_some();
        for connection in connections
            .all()
            .iter()
            .filter(|connection| !connection.is_from_proxy && settings.policy.mode.is_enforced())
        {
            match networks.access(connection.peer.get().address, now) {
                Some(Access::Block) => connection.shut_down(Shutdown::Abort),
                None if connection.is_opaque() && connection.state.history.only_id(is_blocked) == Some(true) => {
                    self.mark(connection, now);
                }
                _ => {}
            }
        }
    }

    /// Marks the connection, so that the kernel judges its next request as its one subject's. That is safe only
    /// while nothing is being served on it, since the kernel cannot tell a request from an upload.
    fn mark(&self, connection: &Connection, now: Now) -> bool {
        let (history, activity) = (&connection.state.history, &connection.activity);
        let is_at_rest = activity.served_exchanges.get() == 0 && activity.may_need_window_until.get() < now.monotonic;
        let subject = history.only_id(|id| self.fields(id)).flatten().filter(|_| connection.is_opaque() && is_at_rest);
        let Some(kernel) = self.kernel().filter(|_| subject.is_some()) else { return false };
        if history.marked_at.replace(Some(activity.reads.get())) != Some(activity.reads.get()) {
            kernel.set_mark(flow_key(connection.endpoints), subject);
        }
        true
    }

    /// The request may have been on its way when the connection was marked, so the kernel may still hold the mark.
    fn unmark(&self, connection: &Connection) {
        if let (Some(_), Some(kernel)) = (connection.state.history.marked_at.take(), self.kernel()) {
            kernel.set_mark(flow_key(connection.endpoints), None);
        }
    }

    /// Counts a connection against its address, once, if it has served nothing.
    fn strike(&self, connection: &Connection, cause: CallerTag, now: Now) {
        let Some(shut_outs) = &self.node.shut_outs else { return };
        if connection.state.history.served.get().is_some() || connection.state.history.has_struck.replace(true) {
            return;
        }
        let client = ClientNetwork::of(connection.peer.get().address);
        let publish = |until| self.node.publish_shut_out(client, Some(until));
        if let Some(length) = shut_outs.strike(client, cause, now.monotonic, publish).filter(|_| self.log.admits()) {
            let (network, seconds) = (client.network(), length / SECOND);
            tracing::warn!("{network} is shut out for {seconds} s, since it keeps connecting only to be refused");
        }
    }

    fn is_exempt(&self, peer: IpAddr, now: Now) -> bool {
        self.node.networks.load().access(peer, now).is_some_and(Access::allows)
    }

    fn fields(&self, id: &str) -> Option<Fields> {
        self.node.subject_hasher.fields(Subject::split(id))
    }

    fn kernel(&self) -> Option<&Kernel> {
        self.node.kernel.as_ref().filter(|kernel| kernel.is_working())
    }
}

fn tag(subject: Option<Fields>) -> CallerTag {
    subject.map_or(CallerTag::Anyone, |fields| CallerTag::Subject(fields.tag()))
}
