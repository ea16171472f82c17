//! The daemon's last hour and last day.

use crate::callers::Callers;
use crate::counts::CrawlerCounts;
use crate::crawler_names::CrawlerNames;
use crate::period::{Bar, LATEST_TIME, Period};
use crate::totals::Totals;
use crate::{About, Tally, page};

/// The last hour by the minute, and the last day by the half hour.
///
/// It takes at most 33 MiB, when each of its 108 steps has 2,000 crawlers and full tables of the longest texts. Making
/// the page briefly takes up to 16 MiB more.
///
/// The clock may step either way. Counts whose time is now in the future are not shown, and give way to new ones.
#[derive(Clone, Debug)]
pub struct History {
    names: CrawlerNames,
    hour: Ring,
    day: Ring,
}

impl Default for History {
    fn default() -> Self {
        Self {
            names: CrawlerNames::default(),
            hour: Ring { step_seconds: 60, steps: vec![None; 60] },
            day: Ring { step_seconds: 1_800, steps: vec![None; 48] },
        }
    }
}

impl History {
    pub fn add(&mut self, unix: u64, tally: &Tally) {
        if tally.is_empty() {
            return;
        }
        for ring in [&mut self.hour, &mut self.day] {
            let step = ring.step_at(unix.min(LATEST_TIME));
            step.totals.merge(&tally.totals);
            step.callers.merge(&tally.callers);
            tally.add_crawlers_to(&mut self.names, &mut step.crawlers);
        }
    }

    pub fn page(&self, now: u64, about: &About<'_>) -> String {
        let now = now.min(LATEST_TIME);
        let (hour, day) = (self.hour.tally(now, &self.names), self.day.tally(now, &self.names));
        page::live(&self.hour.period(now, &hour), &self.day.period(now, &day), about)
    }
}

#[derive(Clone, Debug)]
struct Ring {
    step_seconds: u64,
    steps: Vec<Option<Box<Step>>>,
}

#[derive(Clone, Debug)]
struct Step {
    /// How many steps after the epoch it begins.
    number: u64,
    totals: Totals,
    /// By the numbers in the history's names.
    crawlers: Vec<CrawlerCounts>,
    callers: Callers,
}

impl Ring {
    fn step_at(&mut self, unix: u64) -> &mut Step {
        let number = unix / self.step_seconds;
        let position = self.position(number);
        let slot = &mut self.steps[position];
        slot.take_if(|step| step.number != number);
        slot.get_or_insert_with(|| {
            Box::new(Step { number, totals: Totals::default(), crawlers: Vec::new(), callers: Callers::new(1) })
        })
    }

    fn position(&self, number: u64) -> usize {
        (number % self.steps.len() as u64) as usize
    }

    fn first_number(&self, now: u64) -> u64 {
        (now / self.step_seconds).saturating_sub(self.steps.len() as u64 - 1)
    }

    /// The steps that end with the present one, oldest first. One in which nothing was counted is `None`.
    fn window(&self, now: u64) -> impl Iterator<Item = Option<&Step>> {
        (self.first_number(now)..=now / self.step_seconds)
            .map(|number| self.steps[self.position(number)].as_deref().filter(|step| step.number == number))
    }

    fn tally(&self, now: u64, names: &CrawlerNames) -> Tally {
        let mut tally = Tally::with_callers(Callers::new(8));
        tally.names = names.clone();
        tally.crawlers = vec![CrawlerCounts::default(); names.iter().count()];
        for step in self.window(now).flatten() {
            tally.totals.merge(&step.totals);
            tally.callers.merge(&step.callers);
            tally.crawlers.iter_mut().zip(&step.crawlers).for_each(|(counts, more)| counts.merge(more));
        }
        tally
    }

    fn period<'a>(&self, now: u64, tally: &'a Tally) -> Period<'a> {
        let bar = |step: &Step| Bar {
            totals: step.totals.clone(),
            crawler_requests: step.crawlers.iter().map(|crawler| crawler.counts.requests()).collect(),
        };
        let bars = self.window(now).map(|step| step.map(bar).unwrap_or_default()).collect();
        let start = self.first_number(now) * self.step_seconds;
        Period { start, bar_seconds: self.step_seconds, bars, first: start, last: now, tally }
    }
}
