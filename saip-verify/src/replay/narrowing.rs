//! What happens when the nonce cache is full: whoever holds the most gets a narrower time window,
//! and its nonces from before that window can go.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::nonce::{Nonce, Owner};

/// With more narrowed instances than this in a shard, their domains are narrowed in their place.
const MAX_NARROWED_INSTANCES: usize = 1024;

/// The latest timestamps that are refused because their nonces may have been let go.
#[derive(Default)]
pub struct Floors {
    instances: HashMap<Owner, u64>,
    domains: HashMap<u16, u64>,
}

impl Floors {
    pub fn is_empty(&self) -> bool {
        self.instances.is_empty() && self.domains.is_empty()
    }

    pub fn of(&self, owner: Owner) -> u64 {
        self.instances.get(&owner).max(self.domains.get(&owner.domain())).copied().unwrap_or(0)
    }

    /// Drops the floors that time has overtaken, and gives the highest of them.
    pub fn lift_before(&mut self, oldest: u64) -> u64 {
        let instances = self.instances.extract_if(|_, floor| *floor < oldest).map(|(_, floor)| floor);
        let domains = self.domains.extract_if(|_, floor| *floor < oldest).map(|(_, floor)| floor);
        instances.chain(domains).max().unwrap_or(0)
    }

    /// Removes at least one in 32 of `live`, by halving the largest holdings.
    pub fn narrow(&mut self, live: &mut Vec<Nonce>) {
        live.sort_unstable_by_key(|nonce| nonce.owner);
        let mut holdings: Vec<_> =
            live.chunk_by(|a, b| a.owner.domain() == b.owner.domain()).map(Holding::largest_in).collect();
        let is_heavy_self_asserted =
            |holding: &Holding| holding.owner().is_self_asserted() && holding.weight * 16 >= live.len();
        holdings.sort_unstable_by_key(|holding| Reverse((is_heavy_self_asserted(holding), holding.weight)));

        let mut wanted = live.len().div_ceil(32);
        for holding in holdings {
            let mut times: Vec<u64> = holding.nonces.iter().map(|nonce| nonce.ts).collect();
            let middle = times.len() / 2;
            let median = *times.select_nth_unstable(middle).1;
            let floor = if holding.is_one_instance {
                self.instances.entry(holding.owner()).or_default()
            } else {
                self.domains.entry(holding.owner().domain()).or_default()
            };
            *floor = median.max(*floor);
            wanted = wanted.saturating_sub(middle + 1);
            if wanted == 0 {
                break;
            }
        }
        if self.instances.len() > MAX_NARROWED_INSTANCES {
            for (owner, floor) in self.instances.drain() {
                let domain = self.domains.entry(owner.domain()).or_default();
                *domain = floor.max(*domain);
            }
        }
        live.retain(|nonce| nonce.ts > self.of(nonce.owner));
    }
}

/// The nonces of one domain that would be halved: one instance's if it has an eighth, else all.
struct Holding<'a> {
    nonces: &'a [Nonce],
    is_one_instance: bool,
    /// What the whole domain holds, since instance names are free.
    weight: usize,
}

impl<'a> Holding<'a> {
    fn largest_in(domain: &'a [Nonce]) -> Self {
        match domain.chunk_by(|a, b| a.owner == b.owner).max_by_key(|instance| instance.len()) {
            Some(nonces) if nonces.len() * 8 >= domain.len() => {
                Self { nonces, is_one_instance: true, weight: domain.len() }
            }
            _ => Self { nonces: domain, is_one_instance: false, weight: domain.len() },
        }
    }

    fn owner(&self) -> Owner {
        self.nonces[0].owner
    }
}
