//! The operator's view of a running daemon: the admin socket, and the read-only HTTP routes.

mod agents;
mod control;
mod feeds;
mod fleet;
mod http;
mod metrics;
mod networks;
pub mod protocol;
mod reload;
mod socket;
mod status;

pub use agents::ScoreStatus;
pub use control::Control;
pub use socket::{AdminSocket, ask, connect};
pub use status::{Gauges, ListenerStatus, Status};

pub use self::http::serve as serve_http;
