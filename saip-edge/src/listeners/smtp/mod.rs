//! The SMTP role. It relays one command at a time to a mail server, and answers `SAIP` and `STARTTLS` itself.

mod identity;
mod message;
mod server;
mod session;
mod wire;
mod xclient;

pub use session::serve;

/// What the fuzz targets read mail with.
#[cfg(feature = "fuzzing")]
pub mod fuzzing {
    pub use super::message::{AuthResult, Message};
    pub use super::wire::{Reply, Wire};
}
