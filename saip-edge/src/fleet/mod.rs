//! What the nodes of a fleet share through Redis or Valkey. `docs/reference/stored-formats.md` gives the keys.
//!
//! In a cluster each command has one key or one hash tag.

mod advances;
mod batch;
mod board;
mod certificates;
mod connect;
mod guard;
mod health;
mod leads;
mod link;
mod members;
mod memory;
mod nonce_keys;
mod nonce_sets;
mod nonces;
mod replay;
mod room;
mod sentinels;
mod sequences;
mod shard;
mod store;
mod swap;
mod table;
mod tokens;
mod versioned;

pub use connect::{FleetConfig, NonceLayout, Topology, WhenDown};
pub use guard::Loss;
pub use health::{Health, StoreSize};
pub use leads::{Lead, floor};
pub use link::Down;
pub use members::Member;
pub use memory::Memory;
pub use replay::ReplayStore;
pub use room::ENTRY_BYTES;
pub use sequences::{PATIENCE_WITH_NODES, Timing};
pub use shard::Shard;
pub use store::FleetStore;
pub use table::{Changes, Cursor, Gap, ROWS_AT_ONCE, Row, SCORE};
pub use tokens::Shortage;
pub use versioned::{Fields, Source, Versioned, fields_of};
