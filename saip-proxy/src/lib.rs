//! Listeners, TLS, HTTP and upstreams. It knows nothing of who is calling.
//!
//! Each thread has a [`Server`], and runs [`accept_all`] for each of its listening sockets. A [`Handler`] gets the
//! requests, and either answers them itself or calls [`Upstream::forward`].
//!
//! This crate is internal to saip-edge, and has no stable interface.
#![forbid(unsafe_code)]
#![expect(missing_docs, reason = "only this project's crates use it")]

mod accept;
mod bad_request;
mod body;
mod certificate;
mod connection;
mod connection_table;
mod downstream;
mod error_log;
mod exchange;
mod forwarded;
mod handler;
mod interims;
mod listen;
mod managed;
mod proxy_protocol;
mod reserved;
#[cfg(test)]
mod seed;
mod server;
mod session;
mod settings;
mod socket;
mod target;
mod tls;
mod transport;
mod upstream;
mod watchdog;
mod wire;

pub use accept::accept_all;
pub use bad_request::BadRequest;
pub use body::Content;
pub use certificate::Certificate;
pub use connection::{Connection, Endpoints, Peer, Shutdown};
pub use connection_table::ConnectionTable;
pub use downstream::incoming::Incoming;
pub use error_log::ErrorLog;
pub use exchange::{Exchange, Observer};
pub use forwarded::Original;
pub use handler::Handler;
pub use listen::{BoundSockets, ListenSocket};
pub use managed::{Challenge, ManagedCertificates};
pub use reserved::{ReservedHeaders, starts_like};
pub use server::Server;
pub use settings::{Limits, ListenerSettings, Timeouts};
pub use socket::ClientSocket;
pub use target::Target;
pub use tls::Tls;
pub use transport::Transport;
pub use upstream::{ForwardError, Outgoing, Payload, Upstream, UpstreamError, UpstreamUrl, connect_tcp};

/// The parsers, for the fuzz targets.
#[cfg(feature = "fuzzing")]
pub mod fuzzing {
    pub use crate::downstream::http1::head::HeadReader;
    pub use crate::downstream::http2::frames::FrameScanner;
    pub use crate::downstream::http2::scanned::Scanned;
    pub use crate::proxy_protocol::{Preamble, parse as proxy_header};
    pub use crate::upstream::http1::receive::head as answer_head;
    pub use crate::wire::framing::{Framing, Step};
}
