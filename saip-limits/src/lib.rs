//! Token buckets and bounded tables, with the clocks and the keys that they need.
//!
//! This crate is internal to saip-edge, and has no stable interface.
#![forbid(unsafe_code)]
#![expect(missing_docs, reason = "only this project's crates use it")]

mod buckets;
pub mod clock;
mod keyed_hash;
mod ledger;
mod log_limiter;
mod owner;
mod quota;

pub use buckets::{Buckets, Token};
pub use keyed_hash::{KeyedHash, common_hash, random_bytes};
pub use ledger::{Bounds, Full, Ledger};
pub use log_limiter::LogLimiter;
pub use owner::{ClientNetwork, registered_domain};
pub use quota::Quota;
