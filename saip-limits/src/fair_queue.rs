//! A queue in which whoever has asked for the most waits longest.
//!
//! It is fair queueing with credit. Each payer has a virtual clock, which every request puts forward, and requests
//! leave in the order of those clocks. An idle payer's clock falls behind the queue's, by up to [`CREDIT`]. So a light
//! caller's burst goes ahead of any number of steady ones, and one payer's requests keep their order.

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::clock::SECOND;
use crate::owner::{ClientNetwork, Owner};

/// How far a request puts its payer's clock forward. It puts that of its network forward by one.
const STEP: u64 = 16;
/// More requests than a heavy page makes.
const CREDIT: u64 = 256 * STEP;
/// After this long without a charge, all are forgotten.
const CALM: u64 = 10 * SECOND;
/// Beyond this, those that have spent the least are forgotten.
const MAX_CLOCKS: usize = 1 << 16;

#[derive(Clone, Copy, Debug)]
pub struct Payer {
    own: Owner,
    network: Option<Owner>,
}

/// A request's place in the order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    time: u64,
    number: u64,
}

pub struct FairQueue<T> {
    waiting: BTreeMap<Position, Waiting<T>>,
    /// The time in each one's position, by its number.
    by_arrival: BTreeMap<u64, u64>,
    clocks: HashMap<Owner, u64>,
    /// Where an idle payer's clock stands. It is [`CREDIT`] behind the latest request to leave.
    floor: u64,
    /// The furthest that any clock has gone.
    furthest: u64,
    charges: u64,
    charged_at: u64,
}

struct Waiting<T> {
    item: T,
    payer: Payer,
    since: u64,
}

impl Payer {
    pub fn client(client: ClientNetwork) -> Self {
        let network = ClientNetwork::of(client.neighbourhood().addr());
        Self { own: Owner::named(&[&client.0]), network: Some(Owner::named(&[b"network", &network.0])) }
    }

    pub fn owner(own: Owner) -> Self {
        Self { own, network: None }
    }

    fn steps(self) -> impl Iterator<Item = (Owner, u64)> {
        [(self.own, STEP)].into_iter().chain(self.network.map(|network| (network, 1)))
    }
}

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        let (waiting, by_arrival, clocks) = Default::default();
        Self { waiting, by_arrival, clocks, floor: 0, furthest: 0, charges: 0, charged_at: 0 }
    }
}

impl<T> FairQueue<T> {
    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Counts a request, which then has to [`Self::wait`] or [`Self::pass`].
    pub fn charge(&mut self, payer: Payer, now: u64) -> Position {
        if now > std::mem::replace(&mut self.charged_at, now) + CALM && self.is_empty() {
            (self.clocks, self.floor) = (HashMap::default(), self.furthest);
        }
        if self.clocks.len() >= MAX_CLOCKS {
            let mut times = Vec::from_iter(self.clocks.values().copied());
            let median = *times.select_nth_unstable(MAX_CLOCKS / 2).1;
            self.clocks.retain(|_, time| *time > median);
        }
        let advance = |(owner, step)| {
            let clock = self.clocks.entry(owner).or_default();
            *clock = self.floor.max(*clock) + step;
            *clock
        };
        let time = payer.steps().map(advance).fold(0, u64::max);
        (self.furthest, self.charges) = (self.furthest.max(time), self.charges + 1);
        Position { time, number: self.charges }
    }

    /// Takes a charge back.
    pub fn refund(&mut self, payer: Payer) {
        for (owner, step) in payer.steps() {
            self.clocks.entry(owner).and_modify(|clock| *clock = clock.saturating_sub(step));
        }
    }

    /// Whether a payer has asked for at most half as much as another, and has half its credit left.
    pub fn is_light(&self, payer: Payer) -> bool {
        let clock = payer.steps().filter_map(|(owner, _)| self.clocks.get(&owner).copied()).fold(self.floor, u64::max);
        2 * (clock - self.floor) <= CREDIT.min(self.furthest - self.floor)
    }

    /// For a request that leaves.
    pub fn pass(&mut self, position: Position) {
        self.floor = self.floor.max(position.time.saturating_sub(CREDIT));
    }

    pub fn wait(&mut self, position: Position, payer: Payer, item: T) {
        self.by_arrival.insert(position.number, position.time);
        self.waiting.insert(position, Waiting { item, payer, since: self.charged_at });
    }

    /// The next to leave, and whether its payer is light.
    pub fn first(&self) -> Option<(&T, bool)> {
        self.waiting.values().next().map(|first| (&first.item, self.is_light(first.payer)))
    }

    pub fn pop_first(&mut self) -> Option<T> {
        let position = *self.waiting.keys().next()?;
        self.pass(position);
        self.remove(position)
    }

    /// The one that would leave last.
    pub fn pop_last(&mut self) -> Option<T> {
        self.remove(*self.waiting.keys().next_back()?)
    }

    pub fn remove(&mut self, position: Position) -> Option<T> {
        self.by_arrival.remove(&position.number);
        self.waiting.remove(&position).map(|waiting| waiting.item)
    }

    /// Removes those that came before `any`. If a light payer is waiting, so too the others' that came before `heavy`.
    pub fn remove_overdue(&mut self, any: u64, heavy: u64) -> Vec<T> {
        let heavy = if self.first().is_some_and(|(_, is_light)| is_light) { heavy.max(any) } else { any };
        let oldest = self.by_arrival.iter().map(|(&number, &time)| Position { time, number });
        let oldest = oldest.map(|position| (position, &self.waiting[&position])).take_while(|(_, it)| it.since < heavy);
        let overdue =
            Vec::from_iter(oldest.filter(|(_, it)| it.since < any || !self.is_light(it.payer)).map(|it| it.0));
        overdue.into_iter().filter_map(|position| self.remove(position)).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const VISITOR: u32 = 0xc000_0201;

    fn payer(address: u32) -> Payer {
        Payer::client(ClientNetwork::of(Ipv4Addr::from_bits(address).into()))
    }

    fn join(queue: &mut FairQueue<u32>, address: u32, now: u64) {
        let position = queue.charge(payer(address), now);
        queue.wait(position, payer(address), address);
    }

    /// Each address that leaves comes straight back, `rounds` times.
    fn flooded(addresses: &[u32], rounds: usize) -> FairQueue<u32> {
        let mut queue = FairQueue::default();
        addresses.iter().for_each(|address| join(&mut queue, *address, 1));
        for _ in 0..addresses.len() * rounds {
            let address = queue.pop_first().unwrap();
            join(&mut queue, address, 1);
        }
        queue
    }

    #[test]
    fn a_page_goes_ahead_of_one_heavy_address_a_few_heavy_networks_or_ten_thousand_scattered_addresses() {
        let (dense, scattered) = (Vec::from_iter(0..10_000), Vec::from_iter((0..10_000).map(|number| number << 8)));
        for (addresses, rounds) in [(vec![7; 1000], 1), (dense, 4), (scattered, 51)] {
            let mut queue = flooded(&addresses, rounds);
            (0..50).for_each(|_| join(&mut queue, VISITOR, 1));
            assert!((0..50).all(|_| queue.pop_first() == Some(VISITOR)), "after {rounds} rounds");
        }
    }

    #[test]
    fn one_payer_keeps_its_order_is_never_light_and_loses_nothing_until_a_light_one_waits() {
        let mut queue = FairQueue::default();
        for number in 0..1000 {
            let position = queue.charge(payer(7), number.into());
            queue.wait(position, payer(7), number);
        }
        assert_eq!((queue.remove_overdue(0, 1000), queue.first()), (vec![], Some((&0, false))));
        assert!((0..500).all(|number| queue.pop_first() == Some(number)));
        join(&mut queue, VISITOR, 1000);
        assert_eq!(queue.remove_overdue(0, 503), [500, 501, 502]);
        assert_eq!((queue.remove_overdue(0, 2000).len(), queue.remove_overdue(2000, 0)), (497, vec![VISITOR]));
    }

    #[test]
    fn a_refund_or_a_calm_makes_a_heavy_payer_light_again() {
        let mut queue = FairQueue::<()>::default();
        (0..100).for_each(|_| _ = [7, VISITOR].map(|address| queue.charge(payer(address), 1)));
        assert!(!queue.is_light(payer(VISITOR)));
        (0..50).for_each(|_| queue.refund(payer(VISITOR)));
        assert!(queue.is_light(payer(VISITOR)) && !queue.is_light(payer(7)));
        queue.charge(payer(VISITOR), 2 + CALM);
        assert!(queue.is_light(payer(7)));
    }

    #[test]
    fn the_clocks_are_bounded_and_the_heaviest_are_kept() {
        let mut queue = FairQueue::<()>::default();
        (0..1000).for_each(|_| _ = queue.charge(payer(VISITOR), 1));
        (0..3 * MAX_CLOCKS as u32).for_each(|number| _ = queue.charge(payer(number << 8), 1));
        assert!(queue.clocks.len() <= MAX_CLOCKS + 1 && !queue.is_light(payer(VISITOR)));
    }
}
