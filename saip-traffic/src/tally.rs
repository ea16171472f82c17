//! The counts of some visits, without their times.

use crate::callers::Callers;
use crate::counts::{CrawlerCounts, add};
use crate::crawler_names::{CrawlerName, CrawlerNames, row};
use crate::totals::Totals;
use crate::{Visit, Visitor};

/// The counts of some visits. The totals are exact, and so are the rows of the first 2,000 crawlers. Of addresses,
/// networks, `User-Agent` strings and signed agents, it keeps the busiest.
///
/// It takes at most 1.5 MiB, and allocates nothing while it is empty.
#[derive(Clone, Debug)]
pub struct Tally {
    pub(crate) totals: Totals,
    pub(crate) names: CrawlerNames,
    /// By the numbers in `names`, with a row for each.
    pub(crate) crawlers: Vec<CrawlerCounts>,
    pub(crate) callers: Callers,
}

impl Default for Tally {
    fn default() -> Self {
        Self::with_callers(Callers::new(4))
    }
}

impl Tally {
    pub fn record(&mut self, visit: &Visit<'_>) {
        self.record_and_number(visit);
    }

    pub fn add_kernel_drops(&mut self, requests: u64, packets: u64) {
        add(&mut self.totals.dropped_requests, requests);
        add(&mut self.totals.dropped_packets, packets);
    }

    pub fn is_empty(&self) -> bool {
        self.totals.is_empty()
    }

    pub fn merge(&mut self, other: &Tally) {
        self.totals.merge(&other.totals);
        self.callers.merge(&other.callers);
        other.add_crawlers_to(&mut self.names, &mut self.crawlers);
    }

    pub(crate) fn with_callers(callers: Callers) -> Self {
        Self { totals: Totals::default(), names: CrawlerNames::default(), crawlers: Vec::new(), callers }
    }

    /// Records the visit, and returns its crawler's number if it has one.
    pub(crate) fn record_and_number(&mut self, visit: &Visit<'_>) -> Option<usize> {
        self.totals.record(visit);
        self.callers.record(visit);
        let Visitor::Crawler { name, purpose, confirmation } = visit.visitor else { return None };
        let index = self.names.index(name, purpose)?;
        row(&mut self.crawlers, index).record(visit, confirmation);
        Some(index)
    }

    /// Adds the crawlers' counts to rows that are numbered by other names.
    pub(crate) fn add_crawlers_to(&self, names: &mut CrawlerNames, rows: &mut Vec<CrawlerCounts>) {
        for CrawlerName { index, name, purpose } in self.names.iter() {
            if let Some(target) = names.index(name, purpose) {
                row(rows, target).merge(&self.crawlers[index]);
            }
        }
    }
}
