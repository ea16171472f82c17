//! The one rule by which every table and queue is divided among its owners.
//!
//! What may be evicted is taken from [`Shares::heaviest`] when the table is full. What may not be is added only
//! while [`Shares::admits`] it.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use foldhash::HashMap;

use crate::owner::Owner;

/// The most that a table holds: in all, and for one owner.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    pub total: usize,
    pub each: usize,
}

/// How much of one table each owner holds.
pub struct Shares {
    bounds: Bounds,
    len: usize,
    holdings: HashMap<Owner, Holding>,
    ranking: BTreeSet<(Holding, Owner)>,
    changes: u64,
}

/// Of two that are equally large, the one that has stood still for longer ranks higher.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Holding {
    amount: usize,
    changed: Reverse<u64>,
}

/// There is no room for another entry of this owner.
#[derive(Debug, PartialEq, Eq)]
pub struct Full;

impl Bounds {
    pub const fn of(total: usize) -> Self {
        Self { total, each: total }
    }

    /// How much of what is `free` an owner may use if it holds `held` already.
    ///
    /// The last quarter of a table is cut into as many steps as `total` has binary digits, and each doubling of a
    /// holding loses it one step. So the heaviest owner is the first to be refused, and it takes about as many owners
    /// as a step has entries to keep a newcomer out.
    pub fn room(self, held: usize, free: usize) -> usize {
        let digits = |number: usize| u128::from(usize::BITS - number.leading_zeros());
        let kept = (self.total / 4) as u128 * digits(held.min(self.total)) / digits(self.total).max(1);
        free.saturating_sub(kept as usize).min(self.each.saturating_sub(held))
    }
}

impl Shares {
    pub fn new(bounds: Bounds) -> Self {
        Self { bounds, len: 0, holdings: HashMap::default(), ranking: BTreeSet::new(), changes: 0 }
    }

    pub fn bounds(&self) -> Bounds {
        self.bounds
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn held(&self, owner: Owner) -> usize {
        self.holdings.get(&owner).map_or(0, |holding| holding.amount)
    }

    /// Whether this much more fits, with room kept for the owners that hold less.
    pub fn admits(&self, owner: Owner, amount: usize) -> bool {
        amount <= self.bounds.room(self.held(owner), self.bounds.total.saturating_sub(self.len))
    }

    /// Counts one entry, if it is admitted.
    pub fn take(&mut self, owner: Owner) -> Result<(), Full> {
        self.admits(owner, 1).then(|| self.add(owner, 1)).ok_or(Full)
    }

    /// Counts it whatever the bounds are.
    pub fn add(&mut self, owner: Owner, amount: usize) {
        self.change(owner, |held| held + amount);
    }

    pub fn remove(&mut self, owner: Owner, amount: usize) {
        self.change(owner, |held| held.saturating_sub(amount));
    }

    pub fn is_overfull(&self) -> bool {
        self.len > self.bounds.total
    }

    /// The owner that holds the most.
    pub fn heaviest(&self) -> Option<Owner> {
        self.ranking.last().map(|(_, owner)| *owner)
    }

    /// Has an owner rank last among those that hold as much.
    pub(crate) fn touch(&mut self, owner: Owner) {
        self.change(owner, |held| held);
    }

    fn change(&mut self, owner: Owner, change: impl FnOnce(usize) -> usize) {
        let old = self.holdings.remove(&owner).inspect(|old| _ = self.ranking.remove(&(*old, owner)));
        let held = old.map_or(0, |old| old.amount);
        self.changes += 1;
        let new = Holding { amount: change(held), changed: Reverse(self.changes) };
        self.len = self.len - held + new.amount;
        if new.amount > 0 {
            self.holdings.insert(owner, new);
            self.ranking.insert((new, owner));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owner(number: usize) -> Owner {
        Owner::domain(&format!("vendor-{number}.example"))
    }

    /// Gives how many entries it has got.
    fn fill(shares: &mut Shares, owner: Owner) -> usize {
        std::iter::repeat_with(|| shares.take(owner)).take_while(Result::is_ok).count()
    }

    #[test]
    fn one_owner_gets_three_quarters_and_it_takes_thousands_to_keep_a_newcomer_out() {
        let mut shares = Shares::new(Bounds::of(1 << 17));
        let got = Vec::from_iter((0..).map(|number| fill(&mut shares, owner(number))).take_while(|got| *got > 0));
        assert!((3 << 15..4 << 15).contains(&got[0]) && got.is_sorted_by(|earlier, later| earlier >= later));
        assert!(got[20] >= 128 && got.len() > 3000, "{} {}", got[20], got.len());
        assert_eq!(shares.len(), 1 << 17);
    }

    #[test]
    fn room_that_is_given_back_goes_to_the_lighter_owner() {
        let mut shares = Shares::new(Bounds::of(1000));
        let _ = [0, 1, 2].map(|number| fill(&mut shares, owner(number)));
        shares.remove(owner(0), 10);
        assert_eq!([0, 2].map(|number| shares.admits(owner(number), 1)), [false, true]);
    }

    #[test]
    fn an_owner_has_a_bound_of_its_own_which_its_subdomains_share() {
        let mut shares = Shares::new(Bounds { total: 1000, each: 10 });
        let owners = ["a.vendor.co.uk", "b.vendor.co.uk", "other.co.uk"].map(Owner::domain);
        assert_eq!(owners.map(|owner| fill(&mut shares, owner)), [10, 0, 10]);
    }

    #[test]
    fn of_equal_holdings_the_oldest_is_the_heaviest() {
        let mut shares = Shares::new(Bounds::of(10));
        (0..5).for_each(|number| shares.add(owner(number), 1));
        assert_eq!(shares.heaviest(), Some(owner(0)));
        shares.add(owner(3), 1);
        assert_eq!(shares.heaviest(), Some(owner(3)));
        (0..5).for_each(|number| shares.remove(owner(number), 2));
        assert_eq!((shares.heaviest(), shares.len(), shares.holdings.len()), (None, 0, 0));
    }
}
