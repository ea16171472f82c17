//! The versions of a rule's row, and which of two prevails. Nothing here does I/O.
//!
//! Older releases pass over the fields that are added here, and take a tombstone for a rule that is gone. What they
//! write themselves has no version, and they remove a row to clear its rule.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

const DAY_MS: u64 = 86_400_000;
/// How long a tombstone waits for a rule that its writer has not heard of.
const TOMBSTONE_MS: u64 = 7 * DAY_MS;

/// A rule's own fields, of whichever release. A tombstone has none.
pub type Fields = Map<String, Value>;

/// This is a stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Versioned {
    /// The Unix millisecond of the change, or more if that is needed to pass the version that it replaces. It is 0 for a
    /// rule from before there were versions.
    version: u64,
    /// When every rule that it has replaced has ended, so that none could come back. `None` for never.
    keep_until_ms: Option<u64>,
    #[serde(flatten)]
    fields: Fields,
}

/// How a row of the store has come to a node's notice.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// It has changed since the node last looked, and the store has lost nothing since then.
    Log,
    /// It may be of any age.
    Scan,
}

impl Versioned {
    /// `None` for what an older release has written.
    pub fn read(text: &str) -> Option<Self> {
        serde_json::from_str(text).ok()
    }

    /// The row of a rule whose age is unknown. Any change prevails over it.
    pub fn first(text: &str, now_ms: u64) -> Self {
        Self { version: 0, ..Self::after([], fields_of(text), now_ms) }
    }

    /// A change that is made now, and prevails over the rows that are known.
    pub fn after<'a>(known: impl IntoIterator<Item = &'a Self>, fields: Fields, now_ms: u64) -> Self {
        // A day after its end, in case a node's clock is wrong.
        let own_end = expiry(&fields).map(|end| end.saturating_add(DAY_MS));
        let keep_until_ms = if fields.is_empty() { Some(now_ms + TOMBSTONE_MS) } else { own_end };
        known.into_iter().fold(Self { version: now_ms, keep_until_ms, fields }, |new, old| Self {
            version: new.version.max(old.version.saturating_add(1)),
            keep_until_ms: new.keep_until_ms.zip(old.keep_until_ms).map(|(new, old)| new.max(old)),
            ..new
        })
    }

    /// The row that this node and the store should both have, if any. `held` is the store's, or the empty text.
    pub fn merge(own: Option<&Self>, held: &str, source: Source, now_ms: u64) -> Option<Self> {
        let is_cleared = |own: &Self| source == Source::Log && own.is_in_force(now_ms);
        let merged = match (Self::read(held), own) {
            (Some(held), Some(own)) if (own.version, own.text()) > (held.version, held.text()) => own.clone(),
            (Some(held), _) => held,
            (None, Some(own)) if held.is_empty() && is_cleared(own) => Self::after([own], Fields::new(), now_ms),
            (None, own) if held.is_empty() => own?.clone(),
            (None, own) if source == Source::Log => Self::after(own, fields_of(held), now_ms),
            (None, Some(own)) if own.version > 0 => own.clone(),
            (None, _) => Self::first(held, now_ms),
        };
        Some(merged).filter(|merged| merged.keep_until_ms.is_none_or(|end| now_ms < end))
    }

    /// Whether the store's row needs no change. An older node's stays as it is until a node can tell its age.
    pub fn is_held_as(&self, held: &str) -> bool {
        held == self.text() || (self.version == 0 && !held.is_empty() && self.fields == fields_of(held))
    }

    pub fn text(&self) -> String {
        serde_json::to_string(self).expect("its keys are strings")
    }

    fn is_in_force(&self, now_ms: u64) -> bool {
        !self.fields.is_empty() && expiry(&self.fields).is_none_or(|end| now_ms < end)
    }
}

/// What cannot be read is no rule.
pub fn fields_of(text: &str) -> Fields {
    serde_json::from_str(text).unwrap_or_default()
}

fn expiry(fields: &Fields) -> Option<u64> {
    fields.get("expires_ms")?.as_u64()
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: &str = r#"{"action":"block","expires_ms":null}"#;
    const NOW: u64 = 1000;

    fn scan(own: &Versioned, held: &str, now_ms: u64) -> Option<Versioned> {
        Versioned::merge(Some(own), held, Source::Scan, now_ms)
    }

    #[test]
    fn a_change_prevails_over_what_it_replaces_even_by_a_clock_that_is_behind() {
        let rule = Versioned::after([], fields_of(BLOCK), 5 * NOW);
        let tombstone = Versioned::after([&rule], Fields::new(), NOW);
        for (own, held) in [(&rule, &tombstone), (&tombstone, &rule)] {
            assert_eq!(scan(own, &held.text(), NOW).as_ref(), Some(&tombstone));
        }
    }

    #[test]
    fn of_two_changes_in_one_millisecond_every_node_picks_the_same() {
        let [one, other] = [fields_of(BLOCK), Fields::new()].map(|fields| Versioned::after([], fields, NOW));
        assert_eq!(scan(&one, &other.text(), NOW), scan(&other, &one.text(), NOW));
    }

    #[test]
    fn an_older_nodes_word_counts_only_when_it_is_known_to_be_new() {
        let rule = Versioned::after([], fields_of(BLOCK), NOW);
        let tombstone = Versioned::after([&rule], Fields::new(), NOW);
        let is_in_force = |own, held, source| Versioned::merge(Some(own), held, source, NOW).unwrap().is_in_force(NOW);
        assert_eq!([Source::Log, Source::Scan].map(|source| is_in_force(&rule, "", source)), [false, true]);
        assert_eq!([Source::Log, Source::Scan].map(|source| is_in_force(&tombstone, BLOCK, source)), [true, false]);
    }

    #[test]
    fn a_row_is_kept_for_as_long_as_what_it_has_replaced_could_come_back() {
        let timed = |known: &[Versioned]| Versioned::after(known, fields_of(r#"{"expires_ms":2000}"#), NOW);
        let tombstone = |known: &[Versioned]| Versioned::after(known, Fields::new(), NOW);
        let lasting = [Versioned::first(BLOCK, NOW)];
        let rows = [timed(&[]), tombstone(&[timed(&[])]), timed(&lasting), tombstone(&lasting)];
        let kept_after = |days: u64| rows.each_ref().map(|row| scan(row, "", days * DAY_MS).is_some());
        assert_eq!([1, 2, 8].map(kept_after), [[true; 4], [false, true, true, true], [false, false, true, true]]);
    }
}
