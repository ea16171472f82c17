//! The front doors: they accept connections, speak HTTP or SMTP, and ask the pipeline.

mod auth;
mod auth_cache;
#[path = "../../../saip-proxy/src/body.rs"]
mod body;
mod buffered_body;
#[path = "../../../saip-proxy/src/connection.rs"]
mod connection;
mod envoy;
#[path = "../../../saip-proxy/src/error_log.rs"]
mod error_log;
mod escalation;
mod failure;
mod forwarded;
mod history;
mod identity_headers;
#[path = "../../../saip-proxy/src/listen.rs"]
mod listen;
mod listener;
mod notice;
mod problem;
#[path = "../../../saip-proxy/src/proxy_protocol.rs"]
mod proxy_protocol;
#[path = "../../../saip-proxy/src/connection_table.rs"]
mod registry;
mod service;
#[path = "../../../saip-proxy/src/session.rs"]
mod session;
mod smtp;
#[path = "../../../saip-proxy/src/socket.rs"]
mod socket;
mod spool;
#[path = "../../../saip-proxy/src/watchdog.rs"]
mod watchdog;
mod worker;

pub use auth_cache::AuthCache;
pub use error_log::Troubles;
pub use escalation::Escalation;
pub use listen::{Bound, accept_all};
pub use listener::Door;
pub use notice::{Inbox, Notifier};
pub use registry::Registry;
pub use spool::Spool;
pub use worker::Worker;
