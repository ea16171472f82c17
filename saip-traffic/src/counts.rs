//! What is counted for each row of a table. Every sum saturates, since a log can give any number of bytes.

use saip_crawlers::Confirmation;

use crate::{Verdict, Visit, Weight};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    verdicts: [u64; Verdict::ALL.len()],
    pub bytes: u64,
    pub robots_violations: u64,
}

impl Counts {
    pub fn record(&mut self, visit: &Visit<'_>) {
        add(&mut self.verdicts[visit.verdict as usize], 1);
        add(&mut self.bytes, visit.bytes);
        add(&mut self.robots_violations, visit.breaks_robots.into());
    }

    pub fn merge(&mut self, other: &Self) {
        self.verdicts.iter_mut().zip(other.verdicts).for_each(|(total, more)| add(total, more));
        add(&mut self.bytes, other.bytes);
        add(&mut self.robots_violations, other.robots_violations);
    }

    pub fn requests(&self) -> u64 {
        sum(self.verdicts)
    }

    pub fn with_verdict(&self, verdict: Verdict) -> u64 {
        self.verdicts[verdict as usize]
    }

    pub fn refused(&self) -> u64 {
        sum([Verdict::Throttled, Verdict::Blocked, Verdict::Failed].map(|verdict| self.with_verdict(verdict)))
    }
}

impl Weight for Counts {
    fn weight(&self) -> u64 {
        self.requests()
    }
}

/// The counts of all who claim one crawler's name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CrawlerCounts {
    pub counts: Counts,
    confirmations: [u64; Confirmation::ALL.len()],
}

impl CrawlerCounts {
    pub fn record(&mut self, visit: &Visit<'_>, confirmation: Confirmation) {
        self.counts.record(visit);
        add(&mut self.confirmations[confirmation as usize], 1);
    }

    pub fn merge(&mut self, other: &Self) {
        self.counts.merge(&other.counts);
        self.confirmations.iter_mut().zip(other.confirmations).for_each(|(total, more)| add(total, more));
    }

    pub fn with_confirmation(&self, confirmation: Confirmation) -> u64 {
        self.confirmations[confirmation as usize]
    }
}

pub fn add(total: &mut u64, more: u64) {
    *total = total.saturating_add(more);
}

pub fn sum(numbers: impl IntoIterator<Item = u64>) -> u64 {
    numbers.into_iter().fold(0, u64::saturating_add)
}
