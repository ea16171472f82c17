//! What light callers get while ten thousand addresses, each within its rate, send more than a server can serve.

use std::collections::BTreeMap;
use std::thread::{scope, sleep};
use std::time::Duration;

use saip_bench::load::{Flood, Load};
use saip_bench::report::Report;
use saip_bench::traffic::Kind;

use crate::figures::{spread, text};
use crate::guarded;
use crate::rounds::rounds;
use crate::servers::{EDGE, HAPROXY, Server};
use crate::stage::{KEYS, Stage};

const SERVERS: [Server; 3] = [EDGE, HAPROXY, Server::Nginx];
const ADDRESSES: usize = 10_000;
/// Twenty for each address.
const FLOOD_RATE: f64 = 200_000.0;
/// The flood needs this long for its handshakes.
const LEAD: Duration = Duration::from_secs(10);
const RUN: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(5);
const LIGHT_RATE: f64 = 50.0;

pub fn run(stage: &Stage) {
    let rounds = Vec::from_iter((0..rounds()).map(|_| SERVERS.map(|server| light_callers(stage, server))));
    println!("{:30}{:26}{:26}{:26}the others", "", "% served", "p50, ms", "p99, ms");
    for (row, server) in SERVERS.iter().enumerate() {
        for (place, caller) in ["new visitors", "a signed agent"].into_iter().enumerate() {
            let kinds = || rounds.iter().map(|round| round[row][place].kinds.values().next().unwrap());
            let served = kinds().map(|it| 100.0 * *it.outcomes.get("200").unwrap_or(&0) as f64 / it.requests as f64);
            let [p50, p99] = ["p50", "p99"].map(|name| {
                let answered = Vec::from_iter(kinds().filter_map(|it| Some(it.latency_us.get(name)? / 1000.0)));
                if answered.is_empty() { String::new() } else { text(spread(answered)) }
            });
            let mut unserved = BTreeMap::<_, u64>::new();
            for (outcome, count) in kinds().flat_map(|it| &it.outcomes).filter(|(outcome, _)| *outcome != "200") {
                *unserved.entry(outcome).or_default() += count;
            }
            let name = format!("{}, {caller}", server.name());
            println!("{name:30}{:26}{p50:26}{p99:26}{unserved:?}", text(spread(served)));
        }
    }
}

/// Visitors that each make one request from a new address, and an agent that keeps its connections.
fn light_callers(stage: &Stage, server: Server) -> [Report; 2] {
    let _running = guarded::start(server, stage);
    let (target, anonymous) = (guarded::target(stage), stage.sign(Kind::Anonymous, 1, 1));
    let signed = stage.sign(Kind::Honest, KEYS, 1024);
    let from = |network: &str| Load {
        source: network.parse().ok(),
        rate: Some(LIGHT_RATE),
        duration: RUN,
        timeout: PATIENCE,
        ..Load::default()
    };
    let flood = Load {
        flood: Some(Flood::Kept),
        connections: ADDRESSES,
        rate: Some(FLOOD_RATE),
        pipeline: 8,
        duration: LEAD + RUN + PATIENCE / 2,
        timeout: LEAD,
        ..from("10.1.0.0/16")
    };
    scope(|scope| {
        scope.spawn(|| stage.send(&target, &anonymous, flood));
        sleep(LEAD);
        let visitors = Load { flood: Some(Flood::New), ..from("10.2.0.0/16") };
        let agent = Load { connections: 8, ..from("10.3.0.1/32") };
        let target = &target;
        [(&anonymous, visitors), (&signed, agent)]
            .map(|(traffic, load)| scope.spawn(move || stage.send(target, traffic, load)))
            .map(|thread| thread.join().unwrap())
    })
}
