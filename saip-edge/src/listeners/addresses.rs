//! Decides which new connections stay, and counts each connection for or against its address.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use saip_limits::clock::{Now, SECOND};
use saip_limits::{ClientNetwork, LogLimiter};
use saip_policy::{CallerTag, Enforcer, Offence, Order};

use super::connection::{Connection, ConnectionTable};
use crate::node::Node;

/// How often one connection renews the protection of its address.
const RENEWAL: u64 = 5 * SECOND;

/// One worker's part in that.
pub struct Addresses {
    node: Arc<Node>,
    log: LogLimiter,
}

impl Addresses {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node, log: LogLimiter::default() }
    }

    /// Counts a connection that has just been accepted, and says whether it may stay. One that may not has got past
    /// the kernel, which is told.
    pub(super) fn admit(&self, peer: IpAddr) -> bool {
        let Node { shut_outs, new_connections, recent_limits, .. } = &*self.node;
        let Some(now) = (shut_outs.is_some() || new_connections.is_some()).then(Now::read) else { return true };
        if !self.is_limited(peer, now) {
            return true;
        }
        let (client, kernel, now) = (ClientNetwork::of(peer), self.node.working_kernel(), now.monotonic);
        let enforcer = if kernel.is_some() { Enforcer::KernelFirst } else { Enforcer::DaemonAlone };
        let over_rate = |network| {
            kernel.inspect(|kernel| kernel.empty_bucket(network, now));
            recent_limits.note(network, None, now);
        };
        let may_stay = shut_outs.as_ref().is_none_or(|it| it.admit(client, enforcer, now, self.publisher(client)))
            && new_connections.as_ref().is_none_or(|limit| limit.take(peer, enforcer, now).map_err(over_rate).is_ok());
        if !may_stay {
            recent_limits.refused_connections.fetch_add(1, Relaxed);
        }
        may_stay
    }

    pub(super) fn closed(&self, connection: &Connection) {
        let (Some(shut_outs), history) = (&self.node.shut_outs, &connection.state.history) else { return };
        if connection.is_from_proxy || history.has_struck.get() {
            return;
        }
        let (client, now) = (client_of(connection), Now::read());
        if history.has_served.get() {
            shut_outs.credit(client, now.monotonic);
        } else if history.refusals.get() > 0 {
            shut_outs.note_refused(client, now.monotonic, self.publisher(client));
        } else if connection.activity.has_begun_tls.get()
            && !history.has_asked.get()
            && self.is_limited(connection.peer.get().address, now)
        {
            self.strike(connection, Offence::NO_REQUEST, now);
        }
    }

    /// A long download or a WebSocket protects its address for as long as it lasts.
    pub fn renew(&self, connections: &ConnectionTable, now: Now) {
        for connection in connections.all().iter().filter(|connection| connection.activity.served_exchanges.get() > 0) {
            if let Some((caller, _)) = connection.state.history.served.get() {
                self.note_served(connection, || caller, now);
            }
        }
    }

    pub(super) fn note_served(&self, connection: &Connection, caller: impl FnOnce() -> CallerTag, now: Now) {
        let (Some(shut_outs), served) = (&self.node.shut_outs, &connection.state.history.served) else { return };
        let caller = caller();
        if served.get().is_none_or(|(last, at)| last != caller || at + RENEWAL < now.monotonic) {
            served.set(Some((caller, now.monotonic)));
            let client = client_of(connection);
            shut_outs.note_served(client, caller, now.monotonic, self.publisher(client));
        }
    }

    /// Counts a connection against its address, once. It has been accepted, so its source is not forged.
    pub(super) fn strike(&self, connection: &Connection, offence: Offence, now: Now) {
        let Some(shut_outs) = &self.node.shut_outs else { return };
        if connection.state.history.has_struck.replace(true) {
            return;
        }
        let client = client_of(connection);
        let order = shut_outs.strike(client, offence.clone(), now.monotonic, self.publisher(client));
        let Some(Order { until, quota, .. }) = order.filter(|_| self.log.admits()) else { return };
        let measure = match quota {
            Some(_) => "slowed".to_owned(),
            None => format!("shut out for {} s", (until - now.monotonic) / SECOND),
        };
        let (network, cause) = (client.network(), offence.to_string());
        tracing::warn!(cause, "{network} is {measure}, since it keeps connecting to no purpose");
    }

    fn is_limited(&self, peer: IpAddr, now: Now) -> bool {
        self.node.settings.load().policy.mode.is_enforced() && !self.node.is_spared(peer, now)
    }

    fn publisher(&self, client: ClientNetwork) -> impl FnOnce(Order) {
        move |order| self.node.publish_shut_out(client, Some(order))
    }
}

pub(super) fn client_of(connection: &Connection) -> ClientNetwork {
    ClientNetwork::of(connection.peer.get().address)
}
