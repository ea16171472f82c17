//! Agents that name themselves only in their `User-Agent`, and how such a claim is checked.

mod claim;
mod confirmer;
mod crawler;
mod finding;
mod list_state;
mod range_lists;
mod set;
mod stored_list;

pub use claim::CrawlerClaim;
pub use confirmer::Confirmer;
pub use crawler::{Crawler, CrawlerSpec, RangeSource};
pub use finding::Finding;
pub use list_state::ListStatus;
pub use range_lists::RangeLists;
pub use set::{CatalogueMode, Crawlers};
