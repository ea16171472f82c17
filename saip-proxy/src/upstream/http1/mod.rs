//! HTTP/1.1 towards the upstream, driven by the task of the request itself.
//!
//! hyper's client runs each connection as a task behind a channel, and needs a copy of the headers in
//! case of a retry. That took a third of the proxy's time outside the kernel.

mod connection;
mod mend;
pub mod receive;
mod send;

pub use connection::Http1;
