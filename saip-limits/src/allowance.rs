//! A number of events a second, which owners share.

use crate::clock::SECOND;
use crate::owner::Owner;
use crate::shares::{Bounds, Full, Shares};

/// The last of each second's events are kept for the owners that have had the fewest.
pub struct Allowance {
    second: u64,
    used: Shares,
}

impl Allowance {
    pub fn per_second(bounds: Bounds) -> Self {
        Self { second: 0, used: Shares::new(bounds) }
    }

    pub fn take(&mut self, owner: Owner, now: u64) -> Result<(), Full> {
        if now / SECOND > self.second {
            *self = Self { second: now / SECOND, used: Shares::new(self.used.bounds()) };
        }
        self.used.take(owner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_leaves_some_of_each_second_to_others() {
        let mut allowance = Allowance::per_second(Bounds::of(200));
        for second in 1..3 {
            let mut taken =
                |domain| (0..1000).filter(|_| allowance.take(Owner::domain(domain), second * SECOND).is_ok()).count();
            assert_eq!([taken("greedy.example"), taken("late.example")], [150, 19]);
        }
    }
}
