//! What moves only forward for each instance: its rolling keys, and the strength of its algorithm.

use std::ops::Range;

use saip_proto::Subject;
use serde::{Deserialize, Serialize};

/// How often the last accepted key is good again, for an agent whose answer was lost.
const MAX_RETRIES: u8 = 3;

/// This is a stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SequenceState {
    pub next: u64,
    /// How often `next - 1` has been taken again.
    retries: u8,
    pub has_used_ed25519: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SequenceError {
    RetriesUsed,
    Behind,
    Ahead,
    /// It has signed with ed25519 before, and now does not.
    Downgrade,
}

/// What one request asks of its instance's state.
#[derive(Clone, Copy)]
pub struct Step {
    /// The number of its rolling key.
    pub number: Option<u64>,
    pub is_ed25519: bool,
    /// How many numbers ahead are accepted.
    pub window: u64,
}

impl SequenceState {
    /// Where the ledger keeps a subject's.
    pub fn row_name(Subject { vendor, kind, instance }: Subject<'_>) -> String {
        [vendor, kind, instance].join(" ")
    }

    /// The numbers that move the sequence on.
    pub fn window(&self, width: u64) -> Range<u64> {
        self.next..self.next.saturating_add(width)
    }

    pub fn take(&mut self, Step { number, is_ed25519, window }: Step) -> Result<(), SequenceError> {
        if self.has_used_ed25519 && !is_ed25519 {
            return Err(SequenceError::Downgrade);
        }
        number.map_or(Ok(()), |number| self.accept(number, window))?;
        self.has_used_ed25519 |= is_ed25519;
        Ok(())
    }

    fn accept(&mut self, number: u64, width: u64) -> Result<(), SequenceError> {
        match self.next.checked_sub(number) {
            _ if self.window(width).contains(&number) => (self.next, self.retries) = (number + 1, 0),
            Some(1) if self.retries < MAX_RETRIES => self.retries += 1,
            Some(1) => return Err(SequenceError::RetriesUsed),
            Some(2..) => return Err(SequenceError::Behind),
            _ => return Err(SequenceError::Ahead),
        }
        Ok(())
    }

    /// Whichever is further on, in each respect.
    pub fn merged(self, other: Self) -> Self {
        let (next, retries) = (self.next, self.retries).max((other.next, other.retries));
        Self { next, retries, has_used_ed25519: self.has_used_ed25519 || other.has_used_ed25519 }
    }
}

#[cfg(test)]
mod tests {
    use super::SequenceError::{Ahead, Behind, RetriesUsed};
    use super::*;

    #[test]
    fn the_window_moves_on_and_the_last_key_is_good_three_more_times() {
        let mut instance = SequenceState::default();
        let results = [5, 4, 3, 4, 4, 4, 4, 10, 9, 9, u64::MAX].map(|number| instance.accept(number, 5).err());
        let (ok, ahead) = (None, Some(Ahead));
        assert_eq!(results, [ahead, ok, Some(Behind), ok, ok, ok, Some(RetriesUsed), ahead, ok, ok, ahead]);
        assert_eq!(instance.next, 10);
    }

    #[test]
    fn the_sequence_does_not_wrap() {
        let mut instance = SequenceState { next: u64::MAX - 1, ..SequenceState::default() };
        assert_eq!(
            [u64::MAX - 1, u64::MAX, 0].map(|number| instance.accept(number, 5)),
            [Ok(()), Err(Ahead), Err(Behind)]
        );
    }
}
