//! The messages of a Registration Entity. The drafts leave them open, and `docs/reference/registry-api.md` describes these.
//!
//! This is what the project's own programs share. The stable interface is the JSON, not these types.

mod answers;
mod envelope;
mod log;
mod requests;
mod roster;

pub use answers::{Event, Feed, Info, Key, Lookup, MAX_TTL, MIN_TTL, Seed};
pub use envelope::{Blob, Envelope, Payload, Unproved};
pub use log::{Checkpoint, Growth, Inclusion, Log};
pub use requests::{Action, Enrolment, MAX_BATCH, Quote, Reason, Request};
pub use roster::{Change, Entry, Member, Roster, RosterError, Vote};
