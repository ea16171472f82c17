//! A request, read once.

mod address;
mod body;
mod forwarded;
mod host;
#[expect(clippy::module_inception, reason = "the folder is named for its main type")]
mod request;
mod rfc7239;
mod target;

pub use address::read_address;
pub use body::{Body, Digests};
pub use forwarded::original_target;
pub use host::Host;
pub use request::{Capacity, Head, Request};
pub use target::target_text;
