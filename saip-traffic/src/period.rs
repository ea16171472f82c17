//! A span of time, ready to be shown.

use std::cmp::Reverse;

use crate::Tally;
use crate::counts::add;
use crate::crawler_names::{CrawlerName, row};
use crate::totals::Totals;

/// The last second of the year 9999. Later times count as this one, so that no sum of times overflows.
pub const LATEST_TIME: u64 = 253_402_300_799;

pub struct Period<'a> {
    /// When the first bar begins.
    pub start: u64,
    pub bar_seconds: u64,
    pub bars: Vec<Bar>,
    /// The first and last seconds that the period covers.
    pub first: u64,
    pub last: u64,
    pub tally: &'a Tally,
}

/// What the charts show of one step in time.
#[derive(Clone, Debug, Default)]
pub struct Bar {
    pub totals: Totals,
    /// By the crawlers' numbers in the period's tally. Those past the end made no requests.
    pub crawler_requests: Vec<u64>,
}

impl<'a> Period<'a> {
    /// The crawlers that made requests, busiest first.
    pub fn crawlers(&self) -> Vec<CrawlerName<'a>> {
        let requests = |crawler: &CrawlerName<'_>| self.tally.crawlers[crawler.index].counts.requests();
        let mut crawlers: Vec<_> = self.tally.names.iter().filter(|crawler| requests(crawler) > 0).collect();
        crawlers.sort_unstable_by_key(|crawler| (Reverse(requests(crawler)), crawler.name));
        crawlers
    }

    /// For how long there was traffic, so that a daemon that has just started does not seem to have had a quiet day.
    pub fn busy_seconds(&self) -> u64 {
        let quiet_bars = self.bars.iter().take_while(|bar| bar.totals.is_empty()).count() as u64;
        let began = self.first.max(self.start + quiet_bars * self.bar_seconds);
        self.last.saturating_sub(began) + 1
    }
}

impl Bar {
    pub fn merge(&mut self, other: &Self) {
        self.totals.merge(&other.totals);
        for (index, &requests) in other.crawler_requests.iter().enumerate().rev() {
            add(row(&mut self.crawler_requests, index), requests);
        }
    }
}
