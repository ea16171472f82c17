//! The sums of a log: by bot, by purpose and by rule.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use saip_crawlers::{Confirmation, Purpose};
use saip_policy::Refusal;
use saip_traffic::{Busiest, Visitor, Weight};
use saip_verify::internal::Crawler;

use super::batch::Line;

const MAX_AGENTS: usize = 1024;

pub struct Summary {
    pub all: Counts,
    pub unnamed: Counts,
    /// By the crawler's place in memory.
    pub crawlers: HashMap<usize, (Arc<Crawler>, Counts)>,
    /// The signed ids in the edge's own log.
    pub agents: Busiest<String, Counts>,
    /// By the rule that would have refused them, or by their result if no rule would.
    pub refusals: HashMap<String, u64>,
    /// The earliest and the latest time, in Unix milliseconds.
    pub span_ms: Option<(u64, u64)>,
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub requests: u64,
    pub bytes: u64,
    pub refused: u64,
    /// By [`Confirmation`].
    checked: [u64; Confirmation::ALL.len()],
}

impl Default for Summary {
    fn default() -> Self {
        let (all, unnamed, crawlers, refusals) = Default::default();
        Self { all, unnamed, crawlers, agents: Busiest::new(MAX_AGENTS), refusals, span_ms: None }
    }
}

impl Summary {
    pub fn count(&mut self, line: &Line<'_>, refusal: Option<&Refusal>) {
        let mut one =
            Counts { requests: 1, bytes: line.entry.bytes, refused: refusal.is_some().into(), ..Counts::default() };
        match (line.visitor, line.crawler) {
            (Visitor::Crawler { confirmation, .. }, Some(crawler)) => {
                one.checked[confirmation as usize] = 1;
                let row = self.crawlers.entry(Arc::as_ptr(crawler).addr());
                row.or_insert_with(|| (crawler.clone(), Counts::default())).1.add(&one);
            }
            (Visitor::Agent { name, .. }, _) => self.agents.update(name, |counts| counts.add(&one)),
            _ => self.unnamed.add(&one),
        }
        self.all.add(&one);
        if let Some(Refusal { rule, cause, .. }) = refusal {
            let name = rule.as_ref().map_or_else(|| cause.outcome().to_string(), ToString::to_string);
            *self.refusals.entry(name).or_default() += 1;
        }
        let time = line.entry.unix_ms;
        self.span_ms = Some(self.span_ms.map_or((time, time), |(first, last)| (first.min(time), last.max(time))));
    }

    pub fn by_purpose(&self) -> BTreeMap<Purpose, Counts> {
        let mut sums = BTreeMap::<_, Counts>::new();
        self.crawlers.values().for_each(|(crawler, counts)| sums.entry(crawler.purpose).or_default().add(counts));
        sums
    }

    pub fn notes(&self, has_tried_rules: bool) -> Vec<String> {
        let has_untried = has_tried_rules && !self.agents.is_empty();
        Vec::from_iter(
            has_untried.then(|| "A log has no signatures, so the rules are not tried on signed requests.".into()),
        )
    }
}

impl Counts {
    pub fn of(&self, confirmation: Confirmation) -> u64 {
        self.checked[confirmation as usize]
    }

    fn add(&mut self, other: &Self) {
        self.requests += other.requests;
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.refused += other.refused;
        self.checked.iter_mut().zip(other.checked).for_each(|(sum, count)| *sum += count);
    }
}

impl Weight for Counts {
    fn weight(&self) -> u64 {
        self.requests
    }
}
