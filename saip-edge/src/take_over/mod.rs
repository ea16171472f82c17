//! One daemon replaces another, and no request is lost.
//!
//! The new daemon connects to the admin socket, and the steps are those of [`messages::Step`]. It does all that can fail
//! before the last one, and until then the old daemon loses nothing by its going away.
//!
//! After the last step only the new daemon writes to the state folder. The old one still has requests to decide on, so it
//! asks about each nonce, sequence and score, and reads the rules again when they have changed. It asks over the admin
//! socket, and so reaches whichever daemon is the latest.

mod channel;
mod hand_over;
mod launch;
mod messages;
mod predecessor;
mod relay;

pub use hand_over::HandOver;
pub use launch::{outdated_program, replace_daemon};
pub use predecessor::{HeldListener, HeldPage, Inheritance, Predecessor};
