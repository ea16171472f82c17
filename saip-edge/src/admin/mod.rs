//! The operator's view of a running daemon: the admin socket, the metrics and the dashboard.

mod agents;
mod certificates;
mod control;
mod crawlers;
mod dashboard;
mod feeds;
mod fleet_apply;
mod fleet_recovery;
mod fleet_rules;
mod fleet_sync;
mod http;
mod limited;
mod live_rules;
mod metrics;
mod networks;
mod probes;
pub mod protocol;
mod reload;
mod rule_row;
mod selectors;
mod socket;
mod status;

pub use agents::ScoreStatus;
pub use control::Control;
pub use crawlers::CrawlerStatus;
pub use dashboard::serve as serve_dashboard;
pub use feeds::FeedFollower;
pub use fleet_recovery::FleetRecovery;
pub use fleet_sync::FleetSync;
pub use live_rules::LiveRules;
pub use probes::serve as serve_probes;
pub use reload::Reloader;
pub use socket::{AdminSocket, ask, connect};
pub use status::{ListenerStatus, ProcessState, Status};
