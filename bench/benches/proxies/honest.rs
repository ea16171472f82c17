//! Honest clients that keep a server's processor full, so that whatever else it does comes out of their throughput.

use std::time::Duration;

use saip_bench::load::{Load, Rounds};
use saip_bench::report::Report;
use saip_bench::target::Target;
use saip_bench::traffic::{Kind, Traffic};

use crate::rounds::WARMING;
use crate::servers::Running;
use crate::stage::{KEYS, Stage};

/// Each has an address of its own. Many more would overrun the veth's ring, and then wait for TCP's timers.
const CLIENTS: usize = 128;
const NETWORK: &str = "10.0.0.0/24";
/// Those that connect while a flood is on.
const NEWCOMERS: usize = 128;
const NEWCOMERS_NETWORK: &str = "10.1.0.0/24";
const REQUESTS_IN_A_TURN: usize = 4096;

/// They sign, since the edge serves anonymous requests faster than the other processor can send and answer them.
pub struct Regulars<'a> {
    stage: &'a Stage,
    server: &'a Running,
    connections: Rounds<'a>,
    sent: usize,
}

#[derive(Clone, Copy)]
pub struct Turn {
    /// Requests served in a second of the clock.
    pub rate: f64,
    /// The share of that time for which the server was working.
    pub busy: f64,
    pub lost: u64,
}

impl<'a> Regulars<'a> {
    pub fn traffic(stage: &Stage, turns: usize) -> Traffic {
        stage.sign(Kind::Honest, KEYS, WARMING + turns * REQUESTS_IN_A_TURN)
    }

    pub fn connect(
        stage: &'a Stage,
        (server, is_edge): (&'a Running, bool),
        target: &'a Target,
        traffic: &'a Traffic,
    ) -> Self {
        let connections = Rounds::open(target, traffic, load(NETWORK, CLIENTS)).unwrap();
        let mut regulars = Self { stage, server, connections, sent: 0 };
        // The peers limit signed requests by their address too, and have no tables to build.
        regulars.send(if is_edge { WARMING } else { CLIENTS });
        regulars
    }

    pub fn turn(&mut self) -> Turn {
        self.send(REQUESTS_IN_A_TURN)
    }

    fn send(&mut self, count: usize) -> Turn {
        let receiver = self.stage.server_receiver();
        let spent = || self.server.process.exact_processor_time() + receiver.time();
        let (before, report) = (spent(), self.connections.send(self.sent..self.sent + count, None).unwrap());
        self.sent += count;
        let (busy, served) = ((spent() - before).as_secs_f64() / report.seconds, served(&report));
        Turn { rate: served as f64 / report.seconds, busy, lost: count as u64 - served }
    }
}

/// Has anonymous visitors connect and ask, and gives how many of their requests were not served.
pub fn lost_by_newcomers(stage: &Stage, target: &Target) -> u64 {
    let traffic = stage.sign(Kind::Anonymous, 1, REQUESTS_IN_A_TURN);
    // A thread has a fixed share. Otherwise the first to connect would send the others' requests too, and exceed their rate.
    let load = Load { threads: NEWCOMERS, ..load(NEWCOMERS_NETWORK, NEWCOMERS) };
    REQUESTS_IN_A_TURN as u64 - served(&stage.send(target, &traffic, load))
}

fn served(report: &Report) -> u64 {
    let outcomes = report.kinds.values().flat_map(|kind| &kind.outcomes);
    outcomes.filter(|(outcome, _)| outcome.starts_with("200")).map(|(_, count)| count).sum()
}

fn load(network: &str, connections: usize) -> Load {
    Load {
        connections,
        source: network.parse().ok(),
        duration: Duration::from_secs(5),
        timeout: Duration::from_secs(5),
        ..Load::default()
    }
}
