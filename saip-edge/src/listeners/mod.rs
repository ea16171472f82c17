//! The listeners' roles. Each gets its requests from `saip-proxy`, and asks the pipeline about them.

mod addresses;
mod auth;
mod auth_cache;
mod buffered_body;
mod connection;
mod envoy;
mod escalation;
mod failure;
mod handler;
mod history;
mod identity_headers;
mod listener;
mod notice;
mod problem;
mod proxy;
mod robots;
mod routes;
mod scheduler;
#[doc(hidden)]
mod smtp;
mod spool;
mod withheld_body;
mod worker;

pub use auth_cache::AuthCache;
pub use escalation::Escalation;
pub use handler::RoleHandler;
pub use listener::ListenerContext;
pub use notice::{Inbox, Notifier};
pub use scheduler::Scheduler;
#[cfg(feature = "fuzzing")]
pub use smtp::fuzzing;
pub use spool::Spool;
pub use worker::Worker;
