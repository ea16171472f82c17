//! Counts of who is calling, in fixed memory, and the page that shows them. Nothing here does I/O or reads a clock.
//!
//! This crate is internal to saip-edge, and has no stable interface.
#![forbid(unsafe_code)]
#![allow(missing_docs, reason = "only this project's crates use it")]

mod address;
mod busiest;
mod callers;
mod counts;
mod crawler_names;
mod history;
mod log_history;
mod page;
mod period;
mod tally;
mod totals;
mod visit;

pub use address::{address_of, network_of};
pub use busiest::{Busiest, Weight};
pub use history::History;
pub use log_history::LogHistory;
pub use page::{About, CONTENT_SECURITY_POLICY, numbers};
pub use tally::Tally;
pub use visit::{Verdict, Visit, Visitor};
