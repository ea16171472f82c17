//! The tables whose keys a visitor chooses. Each has its own room, so a flood in one leaves the others alone.

use ipnet::IpNet;

use crate::counts::Counts;
use crate::crawler_names::cut;
use crate::{Busiest, Visit, Visitor, address_of, network_of};

/// A longer id is cut, and gets no command.
pub const MAX_AGENT_NAME: usize = 640;

/// A longer `User-Agent` is cut.
pub const MAX_USER_AGENT: usize = 256;

#[derive(Clone, Debug)]
pub struct Callers {
    pub addresses: Busiest<IpNet, Counts>,
    pub networks: Busiest<IpNet, Counts>,
    pub user_agents: Busiest<Box<[u8]>, Counts>,
    pub verified_agents: Busiest<Box<str>, Counts>,
    pub claimed_agents: Busiest<Box<str>, Counts>,
}

impl Callers {
    /// Tables that take at most 145 KiB times `scale`, which should be a power of two.
    pub fn new(scale: usize) -> Self {
        // Each capacity is seven eighths of a power of two, which is as full as a hash table gets.
        Self {
            addresses: Busiest::new(224 * scale),
            networks: Busiest::new(224 * scale),
            user_agents: Busiest::new(112 * scale),
            verified_agents: Busiest::new(56 * scale),
            claimed_agents: Busiest::new(28 * scale),
        }
    }

    pub fn record(&mut self, visit: &Visit<'_>) {
        let record = |counts: &mut Counts| counts.record(visit);
        match visit.visitor {
            Visitor::Anonymous => {
                self.addresses.update(&address_of(visit.client), record);
                self.networks.update(&network_of(visit.client), record);
                self.user_agents.update(&visit.user_agent[..visit.user_agent.len().min(MAX_USER_AGENT)], record);
            }
            Visitor::Agent { name, is_verified } => {
                let agents = if is_verified { &mut self.verified_agents } else { &mut self.claimed_agents };
                agents.update(cut(name, MAX_AGENT_NAME), record);
            }
            Visitor::Crawler { .. } => {}
        }
    }

    pub fn merge(&mut self, other: &Self) {
        for (address, more) in other.addresses.iter() {
            self.addresses.update(address, |counts| counts.merge(more));
        }
        for (network, more) in other.networks.iter() {
            self.networks.update(network, |counts| counts.merge(more));
        }
        for (user_agent, more) in other.user_agents.iter() {
            self.user_agents.update(&**user_agent, |counts| counts.merge(more));
        }
        for (name, more) in other.verified_agents.iter() {
            self.verified_agents.update(&**name, |counts| counts.merge(more));
        }
        for (name, more) in other.claimed_agents.iter() {
            self.claimed_agents.update(&**name, |counts| counts.merge(more));
        }
    }
}
