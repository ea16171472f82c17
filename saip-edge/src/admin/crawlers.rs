//! The crawlers that a site knows, which is also the format of `saip-edge crawlers --json`.

use saip_crawlers::Purpose;
use saip_verify::internal::{Crawler, Crawlers, ListStatus, RangeLists};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub struct CrawlerStatus {
    pub name: String,
    pub operator: String,
    pub purpose: Purpose,
    pub user_agent: String,
    pub robots: Vec<String>,
    /// Null unless it is enforced.
    pub id: Option<String>,
    pub built_in: bool,
    /// Whether its proof is an ApertoID signature by one of `domains`, and not reverse DNS.
    pub signs: bool,
    pub domains: Vec<String>,
    /// How many networks it has that need no fetch.
    pub networks: usize,
    pub lists: Vec<ListStatus>,
}

impl CrawlerStatus {
    pub fn all(crawlers: &Crawlers, lists: &RangeLists) -> Vec<Self> {
        crawlers.all().iter().map(|crawler| Self::of(crawler, lists)).collect()
    }

    fn of(crawler: &Crawler, lists: &RangeLists) -> Self {
        Self {
            name: crawler.name.clone(),
            operator: crawler.operator.clone(),
            purpose: crawler.purpose,
            user_agent: crawler.token.clone(),
            robots: crawler.robots_tokens.clone(),
            id: crawler.is_enforced.then(|| crawler.id.clone()),
            built_in: crawler.is_built_in,
            signs: crawler.signs,
            domains: crawler.domains.clone(),
            networks: crawler.networks.len(),
            lists: crawler.lists.iter().map(|url| lists.status(url)).collect(),
        }
    }
}
