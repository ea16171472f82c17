//! Passes requests to the upstream and its answers back, streaming both ways.

mod connect;
pub mod download;
pub mod error;
mod forward;
mod group;
pub mod headers;
pub mod health;
pub(crate) mod http1;
mod http2;
mod idle_timeout;
mod pool;
pub(crate) mod private;
mod request;
mod trust;
pub mod tunnel;
mod upload;
mod url;

pub use connect::connect_tcp;
pub use error::{ForwardError, UpstreamError};
pub use forward::{Outgoing, Upstream};
pub use upload::Payload;
pub use url::UpstreamUrl;
