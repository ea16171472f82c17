//! The listeners' roles. Each gets its requests from `saip-proxy`, and asks the pipeline about them.

mod acceptors;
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
mod open;
mod problem;
mod proxy;
mod redirect;
mod robots;
mod routes;
mod scheduler;
#[doc(hidden)]
mod smtp;
mod spool;
mod withheld_body;
mod worker;

pub use acceptors::{Acceptors, Assignment};
pub use auth_cache::AuthCache;
pub use escalation::Escalation;
pub use notice::{Inbox, Notifier};
pub use open::{OpenListener, OpenListeners};
pub use scheduler::Scheduler;
#[cfg(feature = "fuzzing")]
pub use smtp::fuzzing;
pub use worker::Worker;
