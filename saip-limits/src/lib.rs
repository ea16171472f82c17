//! Token buckets, and bounded tables and queues that give each owner a share, with the clocks and keys that they need.
//!
//! This crate is internal to saip-edge, and has no stable interface.
#![forbid(unsafe_code)]
#![expect(missing_docs, reason = "only this project's crates use it")]

mod allowance;
mod buckets;
mod cache;
pub mod clock;
mod fair_queue;
mod fifo_cache;
mod keyed_hash;
mod ledger;
mod lines;
mod log_limiter;
mod owner;
mod quota;
mod shares;
mod work_queue;

pub use allowance::Allowance;
pub use buckets::{Buckets, Lack, Token};
pub use cache::Cache;
pub use fair_queue::{FairQueue, Payer, Position};
pub use fifo_cache::FifoCache;
pub use keyed_hash::{KeyedHash, common_hash, random_bytes};
pub use ledger::Ledger;
pub use lines::{Lines, Place};
pub use log_limiter::LogLimiter;
pub use owner::{ClientNetwork, Owner, Party, registered_domain};
pub use quota::Quota;
pub use shares::{Bounds, Full, Shares};
pub use work_queue::{Ticket, WorkQueue};
