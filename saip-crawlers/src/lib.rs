//! What is known of crawlers: the catalogue, their published ranges, and robots.txt. Nothing here does I/O.
//!
//! This crate is internal to saip-edge, and has no stable interface.
#![forbid(unsafe_code)]
#![allow(missing_docs, reason = "only this project's crates use it")]

pub mod catalogue;
mod confirmation;
mod purpose;
pub mod ranges;
pub mod robots;

pub use confirmation::Confirmation;
pub use purpose::Purpose;
