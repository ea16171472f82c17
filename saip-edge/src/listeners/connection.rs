//! What the daemon keeps for each connection, and the proxy's types that hold it.

use std::cell::Cell;

use saip_limits::Owner;
use saip_verify::internal::ConnectionReputation;

use super::history::History;

pub type ClientSocket = saip_proxy::ClientSocket<ConnectionState>;
pub type Connection = saip_proxy::Connection<ConnectionState>;
pub type ConnectionTable = saip_proxy::ConnectionTable<ConnectionState>;
pub type Exchange = saip_proxy::Exchange<ConnectionState>;
pub type Server = saip_proxy::Server<ConnectionState>;

#[derive(Default)]
pub struct ConnectionState {
    pub reputation: ConnectionReputation,
    pub history: History,
    /// The verified agent or confirmed crawler that its latest request was served to.
    pub proved: Cell<Option<Owner>>,
    /// Whether its handshake has been charged to its address.
    pub is_handshake_charged: Cell<bool>,
}
