//! All the visits in a log.

use std::collections::BTreeMap;
use std::mem;

use crate::callers::Callers;
use crate::counts::add;
use crate::crawler_names::row;
use crate::period::{Bar, LATEST_TIME, Period};
use crate::{About, Tally, Visit, page};

const MAX_BARS: u64 = 96;

/// The widths of a bar, after which they double. Each divides the next, so bars merge without being split.
const BAR_SECONDS: [u64; 14] = [1, 5, 10, 30, 60, 300, 600, 1_800, 3_600, 7_200, 21_600, 43_200, 86_400, 172_800];

/// Visits over any span and in any order. The bars of its charts widen to fit the span.
///
/// It takes at most 16 MiB.
#[derive(Clone, Debug)]
pub struct LogHistory {
    tally: Tally,
    /// By how many bars after the epoch each begins.
    bars: BTreeMap<u64, Bar>,
    bar_seconds: u64,
    first: u64,
    last: u64,
}

impl Default for LogHistory {
    fn default() -> Self {
        let tally = Tally::with_callers(Callers::new(64));
        Self { tally, bars: BTreeMap::new(), bar_seconds: BAR_SECONDS[0], first: LATEST_TIME, last: 0 }
    }
}

impl LogHistory {
    pub fn record(&mut self, unix: u64, visit: &Visit<'_>) {
        let unix = unix.min(LATEST_TIME);
        if !(self.first..=self.last).contains(&unix) {
            self.extend_to(unix);
        }
        let bar = self.bars.entry(unix / self.bar_seconds).or_default();
        bar.totals.record(visit);
        if let Some(index) = self.tally.record_and_number(visit) {
            add(row(&mut bar.crawler_requests, index), 1);
        }
    }

    /// The page for the whole log, which has no kernel drops and does not refresh.
    pub fn page(&self, about: &About<'_>) -> String {
        let Self { bar_seconds, first, last, .. } = *self;
        let numbers = first / bar_seconds..=last / bar_seconds;
        let start = numbers.start() * bar_seconds;
        let bars = numbers.map(|number| self.bars.get(&number).cloned().unwrap_or_default()).collect();
        page::log(&Period { start, bar_seconds, bars, first, last, tally: &self.tally }, about)
    }

    fn extend_to(&mut self, unix: u64) {
        self.first = self.first.min(unix);
        self.last = self.last.max(unix);
        while self.last / self.bar_seconds - self.first / self.bar_seconds >= MAX_BARS {
            let narrow = self.bar_seconds;
            self.bar_seconds = BAR_SECONDS.into_iter().find(|&seconds| seconds > narrow).unwrap_or(2 * narrow);
            for (number, bar) in mem::take(&mut self.bars) {
                self.bars.entry(number * narrow / self.bar_seconds).or_default().merge(&bar);
            }
        }
    }
}
