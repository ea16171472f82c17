//! The front doors: they accept connections, speak HTTP or SMTP, and ask the pipeline.

mod auth;
mod auth_cache;
mod body;
mod buffered_body;
mod connection;
mod envoy;
mod error_log;
mod escalation;
mod failure;
mod forwarded;
mod history;
mod identity_headers;
mod listen;
mod listener;
mod notice;
mod problem;
mod proxy_protocol;
mod registry;
mod service;
mod session;
mod smtp;
mod socket;
mod spool;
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
