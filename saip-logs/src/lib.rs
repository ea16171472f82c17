//! Access logs: writes the edge's own lines, and reads those and other servers'.
//!
//! This crate is internal to saip-edge, and has no stable interface.
#![forbid(unsafe_code)]
#![allow(missing_docs, reason = "only this project's crates use it")]

mod calendar;
mod input;
mod read;
mod write;

pub use input::Lines;
pub use read::{ParseError, Record};
pub use write::{Format, Line};

/// The longest line that is read. [`Lines`] holds about this much, and a longer line fails to parse.
pub const MAX_LINE_LEN: usize = 1 << 20;

/// The `version` of our JSON lines. A new field leaves it as it is, and a change of meaning raises it.
const VERSION: u64 = 1;
