//! The operator's view of a running daemon: the admin socket, and the read-only HTTP routes.

mod agents;
mod control;
mod feeds;
mod fleet_rules;
mod fleet_sync;
mod http;
mod live_rules;
mod metrics;
mod networks;
pub mod protocol;
mod reload;
mod rule_row;
mod selectors;
mod socket;
mod status;

pub use agents::ScoreStatus;
pub use control::Control;
pub use feeds::FeedFollower;
pub use fleet_sync::FleetSync;
pub use live_rules::LiveRules;
pub use reload::Reloader;
pub use socket::{AdminSocket, ask, connect};
pub use status::{ListenerStatus, ProcessState, Status};

pub use self::http::serve as serve_http;
