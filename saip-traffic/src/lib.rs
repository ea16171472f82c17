//! Counts of who is calling, in fixed memory, and the page that shows them. Nothing here does I/O or reads a clock.
//!
//! This crate is internal to saip-edge, and has no stable interface.
#![forbid(unsafe_code)]
#![allow(missing_docs, reason = "only this project's crates use it")]
