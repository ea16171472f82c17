//! A bounded queue with a line for each owner.

use std::collections::BTreeMap;

use crate::owner::Owner;
use crate::shares::{Bounds, Shares};

/// Owners take turns at its front. When it is full, the longest line loses its oldest item.
pub struct Lines<T> {
    items: BTreeMap<Place, T>,
    shares: Shares,
    arrivals: u64,
    /// The owner that has had the last turn.
    last_served: Option<Owner>,
}

/// Where an item stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub owner: Owner,
    pub(crate) arrival: u64,
}

impl<T> Lines<T> {
    pub fn new(capacity: usize) -> Self {
        Self { items: BTreeMap::new(), shares: Shares::new(Bounds::of(capacity)), arrivals: 0, last_served: None }
    }

    pub fn shares(&self) -> &Shares {
        &self.shares
    }

    /// Gives the new item's place, and the item that has had to make room.
    pub fn push(&mut self, owner: Owner, item: T) -> (Place, Option<T>) {
        let place = self.append(owner, item);
        (place, if self.shares.is_overfull() { self.evict() } else { None })
    }

    /// Takes the oldest item of the longest line.
    pub fn evict(&mut self) -> Option<T> {
        self.remove(self.first_of(self.shares.heaviest()?)?)
    }

    /// The oldest item of the owner whose turn it is.
    pub fn pop(&mut self) -> Option<T> {
        let later = self.last_served.and_then(|owner| self.items.range(Place { owner, arrival: u64::MAX }..).next());
        let place = *later.or(self.items.first_key_value())?.0;
        self.last_served = Some(place.owner);
        self.remove(place)
    }

    pub fn remove(&mut self, place: Place) -> Option<T> {
        self.items.remove(&place).inspect(|_| self.shares.remove(place.owner, 1))
    }

    /// Adds an item whatever the bound is.
    pub(crate) fn append(&mut self, owner: Owner, item: T) -> Place {
        self.arrivals += 1;
        let place = Place { owner, arrival: self.arrivals };
        self.put(place, item);
        place
    }

    /// Puts an item that has come from another queue at the place that it had there.
    pub(crate) fn put(&mut self, place: Place, item: T) {
        self.items.insert(place, item);
        self.shares.add(place.owner, 1);
    }

    pub(crate) fn first_of(&self, owner: Owner) -> Option<Place> {
        let first = self.items.range(Place { owner, arrival: 0 }..).next();
        first.map(|(place, _)| *place).filter(|place| place.owner == owner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_line_makes_room_and_owners_take_turns() {
        let (mut lines, [heavy, light]) = (Lines::new(6), ["heavy.example", "light.example"].map(Owner::domain));
        let arrivals = [(light, 'a'), (heavy, '1'), (heavy, '2'), (heavy, '3'), (heavy, '4'), (heavy, '5')];
        let arrivals = arrivals.into_iter().chain([(light, 'b'), (heavy, '6')]);
        assert_eq!(String::from_iter(arrivals.filter_map(|(owner, item)| lines.push(owner, item).1)), "12");
        let served = String::from_iter(std::iter::from_fn(|| lines.pop()));
        assert!(["a3b456", "3a4b56"].contains(&&*served), "{served}");
    }
}
