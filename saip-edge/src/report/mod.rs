//! Counts and logs each request: its decision as soon as that is made, and its answer when that ends.

mod audit;
mod callers;
mod limits;
mod line_log;
mod logs;
mod reporter;
mod totals;
mod traffic;
mod visit;
mod visitor;

pub use callers::{CallerStatus, Group};
pub use limits::{QueueCounts, RecentLimits};
pub use line_log::LineLog;
pub use logs::Logs;
pub use reporter::Reporter;
pub use totals::{Report, VERDICT_BUCKETS};
pub use visit::Visit;
