//! The nodes of the fleet: how each keeps its nonces, and how far it has got in putting its sequences back.

use serde::{Deserialize, Serialize};

use super::board::Note;
use super::connect::NonceLayout;
use super::leads::LONGEST_LIFE;

/// A node counts for this many seconds after it has last been heard of, and says that it is there well before then.
const COUNTS_FOR: u64 = 900;
const RENEWED_AFTER: u64 = 300;

/// Only the node itself adds to it. The losses are given by [`super::Loss::id`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// The latest loss that it has seen, so that others hear of one on a shard that they have not used since.
    pub seen: u64,
    /// The latest after which it has put its sequences back.
    pub restored_after: u64,
    until: u64,
    /// Up to when nonces that it has kept only in the one layout or the other may be live. A note with neither is that of a
    /// node which has only keys.
    #[serde(default)]
    keys_until: u64,
    #[serde(default)]
    sets_until: u64,
}

impl Member {
    /// For at least this many seconds after a node has made sure of its note, the others go by it.
    pub const LEAST_LIFE: u64 = COUNTS_FOR - RENEWED_AFTER;

    /// The note to post in place of `self`, if that is out of date. `now` is in Unix seconds.
    pub fn renewed(self, seen: u64, restored_after: u64, layout: NonceLayout, now: u64) -> Option<Self> {
        let (until, is_due) = (now + COUNTS_FOR, self.until_for(layout) < now + Self::LEAST_LIFE + LONGEST_LIFE);
        let [keys_until, sets_until] =
            [NonceLayout::Keys, NonceLayout::Sets].map(|it| if it == layout { until + LONGEST_LIFE } else { 0 });
        let is_news = is_due || seen > self.seen || restored_after > self.restored_after;
        is_news.then_some(Self { seen, restored_after, until, keys_until, sets_until })
    }

    pub fn counts(&self, now: u64) -> bool {
        now < self.until
    }

    /// Whether a node that used only `layout` could miss one of its nonces.
    pub fn needs_more_than(&self, layout: NonceLayout, now: u64) -> bool {
        now < self.until_for(if layout == NonceLayout::Keys { NonceLayout::Sets } else { NonceLayout::Keys })
    }

    fn until_for(&self, layout: NonceLayout) -> u64 {
        match layout {
            NonceLayout::Keys if self.until > 0 && self.sets_until == 0 => self.ends_at(),
            NonceLayout::Keys => self.keys_until,
            NonceLayout::Sets => self.sets_until,
        }
    }
}

impl Note for Member {
    const TABLE: &str = "members";

    fn join(self, other: Self) -> Self {
        Self {
            seen: self.seen.max(other.seen),
            restored_after: self.restored_after.max(other.restored_after),
            until: self.until.max(other.until),
            keys_until: self.until_for(NonceLayout::Keys).max(other.until_for(NonceLayout::Keys)),
            sets_until: self.sets_until.max(other.sets_until),
        }
    }

    fn ends_at(&self) -> u64 {
        self.until + LONGEST_LIFE
    }
}

#[cfg(test)]
mod tests {
    use NonceLayout::{Keys, Sets};

    use super::*;

    #[test]
    fn a_node_that_changes_its_layout_says_so_at_once_and_the_old_one_counts_while_its_nonces_last() {
        let before = Member::default().renewed(0, 0, Keys, 1000).unwrap();
        assert_eq!([1300, 1301].map(|now| before.renewed(0, 0, Keys, now).is_some()), [false, true]);
        assert_eq!([Keys, Sets].map(|layout| before.needs_more_than(layout, 1000)), [false, true]);
        let after = before.join(before.renewed(0, 0, Sets, 1010).unwrap());
        assert!(after.needs_more_than(Keys, 1010));
        assert_eq!([3399, 3400].map(|now| after.needs_more_than(Sets, now)), [true, false]);
        assert_eq!((after.counts(1909), after.counts(1910), after.ends_at()), (true, false, 3410));
    }

    #[test]
    fn a_note_that_names_no_layout_stands_for_keys() {
        let before: Member = serde_json::from_str(r#"{"seen":0,"restored_after":0,"until":1900}"#).unwrap();
        let after = before.join(before.renewed(0, 0, Sets, 1010).unwrap());
        assert_eq!([3399, 3400].map(|now| after.needs_more_than(Sets, now)), [true, false]);
    }
}
