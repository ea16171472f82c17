//! The processor time of a request, beside HAProxy's and nginx's.

use std::ops::Range;

use saip_bench::plot::number;

use crate::figures::{bars, pin_to};
use crate::interval::median;
use crate::servers::Server;
use crate::stage::Stage;
use crate::turns::{Contender, REQUESTS_IN_A_TURN, in_turns, rounds, servers, targets, turn};
use crate::workloads::{self, Workload};

pub fn run(stage: &Stage) {
    let (servers, mut plotted) = (servers(), Vec::new());
    let names = Vec::from_iter(servers.iter().map(|server| server.name()));
    println!("median (95% interval) of {} rounds\n{:45}{:26}{}", rounds(), "", "µs for each", names[1..].join("; "));
    for workload in workloads::wanted(None) {
        let rounds = microseconds(stage, workload);
        let times = (0..servers.len()).map(|place| number(median(rounds.iter().map(|round| round[place]))[0]));
        let against = |edge: usize, peer: usize| median(rounds.iter().map(|round| round[peer] / round[edge]));
        let ratios = |edge: usize, peers: Range<usize>| {
            let shown = |[mid, low, high]: [f64; 3]| format!("{mid:.2} ({low:.2} to {high:.2})");
            Vec::from_iter(peers.map(|peer| shown(against(edge, peer)))).join("; ")
        };
        println!("{:45}{:26}{}", workload.name, Vec::from_iter(times).join(" "), ratios(0, 1..servers.len()));
        if let Some(baseline) = servers.iter().position(|server| *server == Server::Baseline) {
            println!("{:71}{}", "  the baseline", ratios(baseline, 1..baseline));
        }
        let faster = std::cmp::min_by(against(0, 1), against(0, 2), |first, second| first[0].total_cmp(&second[0]));
        plotted.push((format!("saip-edge: {}", workload.name), faster));
    }
    bars("throughput", "Requests for each second of processor time, against the faster peer", plotted);
}

/// For each round and server. The time of the thread that receives its packets is included.
fn microseconds(stage: &Stage, workload: Workload) -> Vec<Vec<f64>> {
    let (traffic, servers) = (workload.sign(stage, turn(workload, rounds()).start), servers());
    let targets = targets(stage, workload, servers.len());
    stage.on_client(|| {
        pin_to(1);
        let start = |(server, target)| Contender::warmed(stage, (server, ""), workload, target, &traffic);
        let mut contenders = Vec::from_iter(servers.into_iter().zip(&targets).map(start));
        let receiver = stage.server_receiver();
        in_turns(&mut contenders, rounds(), |contender, round| {
            let spent = |contender: &Contender| contender.running.process.exact_processor_time() + receiver.time();
            let before = spent(contender);
            contender.serve(turn(workload, round), None);
            (spent(contender) - before).as_secs_f64() * 1e6 / REQUESTS_IN_A_TURN as f64
        })
    })
}
