//! Access logs: writes the edge's own lines, and reads those and other servers'.
//!
//! This crate is internal to saip-edge, and has no stable interface.
#![forbid(unsafe_code)]
#![allow(missing_docs, reason = "only this project's crates use it")]
