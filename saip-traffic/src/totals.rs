//! The exact totals, which do not depend on any table having room.

use saip_crawlers::{Confirmation, Purpose};

use crate::counts::{Counts, add};
use crate::{Visit, Visitor};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub anonymous: Counts,
    pub agents: Counts,
    purposes: [Counts; Purpose::ALL.len()],
    pub impostors: u64,
    pub dropped_requests: u64,
    pub dropped_packets: u64,
}

impl Totals {
    pub fn record(&mut self, visit: &Visit<'_>) {
        match visit.visitor {
            Visitor::Anonymous => self.anonymous.record(visit),
            Visitor::Agent { .. } => self.agents.record(visit),
            Visitor::Crawler { purpose, confirmation, .. } => {
                self.purposes[purpose as usize].record(visit);
                add(&mut self.impostors, (confirmation == Confirmation::Impostor).into());
            }
        }
    }

    pub fn merge(&mut self, other: &Self) {
        self.anonymous.merge(&other.anonymous);
        self.agents.merge(&other.agents);
        self.purposes.iter_mut().zip(&other.purposes).for_each(|(counts, more)| counts.merge(more));
        add(&mut self.impostors, other.impostors);
        add(&mut self.dropped_requests, other.dropped_requests);
        add(&mut self.dropped_packets, other.dropped_packets);
    }

    pub fn with_purpose(&self, purpose: Purpose) -> Counts {
        self.purposes[purpose as usize]
    }

    pub fn crawlers(&self) -> Counts {
        let mut crawlers = Counts::default();
        self.purposes.iter().for_each(|counts| crawlers.merge(counts));
        crawlers
    }

    pub fn all(&self) -> Counts {
        let mut all = self.crawlers();
        all.merge(&self.anonymous);
        all.merge(&self.agents);
        all
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}
