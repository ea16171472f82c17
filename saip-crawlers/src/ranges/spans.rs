//! A set of addresses of one family, kept for binary search.

use std::ops::RangeInclusive;

/// Spans that are sorted and do not overlap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Spans(Vec<RangeInclusive<u128>>);

impl Spans {
    /// Adds a span, which must not start before any earlier one.
    pub(super) fn push(&mut self, span: RangeInclusive<u128>) {
        match self.0.last_mut() {
            Some(last) if span.start() <= last.end() => *last = *last.start()..=*last.end().max(span.end()),
            _ => self.0.push(span),
        }
    }

    pub(super) fn contains(&self, address: u128) -> bool {
        let index = self.0.partition_point(|span| *span.end() < address);
        self.0.get(index).is_some_and(|span| span.contains(&address))
    }

    /// The number of addresses, which saturates.
    pub(super) fn size(&self) -> u128 {
        self.0.iter().fold(0, |sum: u128, span| sum.saturating_add(span.end() - span.start()).saturating_add(1))
    }
}
