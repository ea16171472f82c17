//! The SMTP role. It relays one command at a time to a mail server, and answers `SAIP` and `STARTTLS` itself.

mod identity;
mod message;
mod server;
mod session;
mod wire;
mod xclient;

pub use session::serve;
