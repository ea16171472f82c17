//! Servers that all run at once, and take short turns under load. Their connections last from round to round.

use std::ops::Range;

use saip_bench::load::Rounds;
use saip_bench::report::KindReport;
use saip_bench::target::Target;
use saip_bench::traffic::Traffic;
use saip_tests::site::PORT;

use crate::servers::{EDGE, HAPROXY, Running, Server};
use crate::stage::{Measured, Stage};
use crate::workloads::Workload;

/// About a tenth of a second, in which the processor's speed changes little.
pub const REQUESTS_IN_A_TURN: usize = 2048;

pub struct Contender<'a> {
    pub running: Running,
    connections: Rounds<'a>,
}

pub fn rounds() -> usize {
    std::env::var("ROUNDS").map_or(41, |count| count.parse().unwrap())
}

/// saip-edge comes first, then its two peers, and then the build that `BASELINE` names, if there is one.
pub fn servers() -> Vec<Server> {
    let baseline = std::env::var_os("BASELINE").map(|_| Server::Baseline);
    [EDGE, HAPROXY, Server::CurrentNginx].into_iter().chain(baseline).collect()
}

pub fn targets(stage: &Stage, workload: Workload, servers: usize) -> Vec<Target> {
    (PORT..).take(servers).map(|port| workload.target(stage, port)).collect()
}

/// The requests of a round.
pub fn turn(workload: Workload, round: usize) -> Range<usize> {
    let start = workload.warming() + (round + 1) * REQUESTS_IN_A_TURN;
    start..start + REQUESTS_IN_A_TURN
}

/// Gives each contender's result in each round. They start one place further on in each, so none is always first.
pub fn in_turns<C, T>(contenders: &mut [C], rounds: usize, mut take: impl FnMut(&mut C, usize) -> T) -> Vec<Vec<T>> {
    let count = contenders.len();
    let round = |round: usize| {
        let mut results = Vec::from_iter((0..count).map(|place| take(&mut contenders[(place + round) % count], round)));
        results.rotate_right(round % count);
        results
    };
    (0..rounds).map(round).collect()
}

impl<'a> Contender<'a> {
    /// `wrapper` is the command that runs the server, if any.
    pub fn warmed(
        stage: &Stage,
        (server, wrapper): (Server, &str),
        workload: Workload,
        target: &'a Target,
        traffic: &'a Traffic,
    ) -> Self {
        let port = target.address.port();
        let settings = workload.settings(stage, server, port);
        let (more, peer_config) = if server.is_edge() { (&*settings, "") } else { ("", &*settings) };
        let running = server.launch_under(wrapper, stage, port, more, peer_config);
        stage.settle_receivers();
        let mut contender = Self { running, connections: Rounds::open(target, traffic, workload.load()).unwrap() };
        contender.serve(if server.is_edge() { 0 } else { workload.warming() }..turn(workload, 0).start, None);
        contender
    }

    pub fn hang_up(self) -> Running {
        self.running
    }

    /// It fails unless every request is served.
    pub fn serve(&mut self, requests: Range<usize>, rate: Option<f64>) -> KindReport {
        let measured = Measured { report: self.connections.send(requests.clone(), rate).unwrap(), busy: [f64::NAN; 2] };
        assert_eq!(measured.served().requests, requests.len() as u64);
        measured.report.kinds.into_values().next().unwrap()
    }
}
