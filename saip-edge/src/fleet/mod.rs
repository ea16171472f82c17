//! What the nodes of a fleet share through Redis or Valkey. `docs/reference/stored-formats.md` gives the keys.
//!
//! In a cluster each command has one key or one hash tag.

mod batch;
mod connect;
mod link;
mod nonces;
mod replay;
mod sequences;
mod store;
mod swap;
mod table;
mod tokens;
mod versioned;

pub use connect::{FleetConfig, Topology, WhenDown};
pub use link::{Down, Health};
pub use replay::ReplayStore;
pub use store::FleetStore;
pub use table::{Changes, Cursor, Gap, Row, SCORE};
pub use tokens::Shortage;
pub use versioned::{Fields, Source, Versioned, fields_of};
