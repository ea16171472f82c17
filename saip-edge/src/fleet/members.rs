//! The nodes of the fleet, and how far each has got in putting its sequences back.

use serde::{Deserialize, Serialize};

use super::board::Note;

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
}

impl Member {
    /// The note to post in place of `self`, if that is out of date. `now` is in Unix seconds.
    pub fn renewed(self, seen: u64, restored_after: u64, now: u64) -> Option<Self> {
        let is_due = self.until < now + COUNTS_FOR - RENEWED_AFTER;
        (is_due || seen > self.seen || restored_after > self.restored_after).then_some(Self {
            seen,
            restored_after,
            until: now + COUNTS_FOR,
        })
    }
}

impl Note for Member {
    const TABLE: &str = "members";

    fn join(self, other: Self) -> Self {
        Self {
            seen: self.seen.max(other.seen),
            restored_after: self.restored_after.max(other.restored_after),
            until: self.until.max(other.until),
        }
    }

    fn ends_at(&self) -> u64 {
        self.until
    }
}
