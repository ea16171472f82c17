//! The delay that each server adds, at half of the rate that saip-edge can verify and pass on.

use saip_bench::load::Rounds;
use saip_bench::target::Target;

use crate::figures::{bars, pin_to, text};
use crate::idle::keep_awake;
use crate::interval::median;
use crate::stage::{ORIGIN, Stage};
use crate::turns::{Contender, in_turns, rounds, servers, targets, turn};
use crate::workloads::{self, PLAINTEXT_FEW, TLS_FLEET, Workload};

/// The rounds that find the full rate.
const TRIALS: usize = 7;

pub fn run(stage: &Stage) {
    // Coalescing would add the same delay to all, and so hide their differences.
    stage.coalesce(0);
    let mut plotted = Vec::new();
    for workload in workloads::wanted(Some(&[TLS_FLEET, PLAINTEXT_FEW])) {
        let (rate, rounds) = added_microseconds(stage, workload);
        println!("\n{}, {rate:.0} a second: median (95% interval) of {} rounds", workload.name, rounds.len());
        println!("{:22}{:24}{:24}added p99, µs", "", "added p50, µs", "against HAProxy");
        for (place, server) in servers().into_iter().enumerate() {
            let [p50, p99] = [0, 1].map(|column| median(rounds.iter().map(|round| round[place][column])));
            let ratio = median(rounds.iter().map(|round| round[place][0] / round[1][0]));
            println!("{:22}{:24}{:24}{}", server.name(), text(p50), text(ratio), text(p99));
            plotted.push((format!("{}: {}", server.name(), workload.name), p50));
        }
    }
    bars("latency", "Added median latency at half load, in µs", plotted);
}

/// Gives the rate, and the median and 99th percentile for each round and server, less those of the origin alone.
fn added_microseconds(stage: &Stage, workload: Workload) -> (f64, Vec<Vec<[f64; 2]>>) {
    let (traffic, servers) = (workload.sign(stage, turn(workload, TRIALS + rounds()).start), servers());
    let (targets, origin) = (targets(stage, workload, servers.len()), Target::new(&format!("http://{ORIGIN}"), None));
    stage.on_client(|| {
        pin_to(1);
        let start = |(server, target)| Contender::warmed(stage, (server, ""), workload, target, &traffic);
        let mut contenders = Vec::from_iter(servers.into_iter().zip(&targets).map(start));
        let full = (0..TRIALS).map(|round| contenders[0].serve(turn(workload, round), None).answers_per_second);
        let (rate, _awake) = (median(full)[0] / 2.0, [0, 1].map(keep_awake));
        let mut direct = Rounds::open(origin.as_ref().unwrap(), &traffic, workload.load()).unwrap();
        let straight = direct.send(0..turn(workload, 0).len() * 4, Some(rate)).unwrap();
        let straight = &straight.kinds.values().next().unwrap().latency_us;
        let added = |contender: &mut Contender, round| {
            let latency = contender.serve(turn(workload, TRIALS + round), Some(rate)).latency_us;
            ["p50", "p99"].map(|name| latency[name] - straight[name])
        };
        (rate, in_turns(&mut contenders, rounds(), added))
    })
}
