//! The time in a challenge.
//!
//! A token carries only its challenge's hash. So a challenge holds the start of a short period, and a token is dated by
//! trying each period of the replay window. Then no node has to remember the challenges that it has made, and a used
//! token can be forgotten when the window has passed. All who are challenged in one period get the same challenge,
//! which therefore does not tell them apart.

/// In seconds. After a fleet's store has lost its nonces, only tokens of a later period are served.
const LONGEST: u64 = 5;

/// By its start, in Unix seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period(pub u64);

impl Period {
    /// `window` is for how many seconds a period's challenge holds.
    pub fn at(now: u64, window: u64) -> Self {
        Self(now - now % length(window))
    }

    /// Those whose challenges hold, the latest first. That is the next one, for a node whose clock is ahead.
    pub fn open_at(now: u64, window: u64) -> impl Iterator<Item = Self> {
        let (next, step) = (Self::at(now, window).0 + length(window), length(window) as usize);
        (now.saturating_sub(window)..=next).rev().step_by(step).map(Self)
    }

    pub fn redemption_context(self) -> [u8; 32] {
        let mut context = [0; 32];
        context[24..].copy_from_slice(&self.0.to_be_bytes());
        context
    }
}

fn length(window: u64) -> u64 {
    (window / 10).clamp(1, LONGEST)
}
