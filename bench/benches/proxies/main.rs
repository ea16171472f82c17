//! saip-edge beside HAProxy and nginx, each on one processor, taking turns round by round.
//!
//! An argument picks one of `throughput`, `latency`, `flood`, `identities`, `features` and `fleet`. `ROUNDS` and
//! `BACKEND` may be set.

mod features;
#[path = "../figures/mod.rs"]
mod figures;
mod fleet;
mod flood;
mod identities;
mod idle;
mod origin;
mod servers;
mod stage;

use std::time::Duration;

use figures::{bars, spread, text};
use saip_bench::load::Load;
use saip_bench::target::Target;
use saip_bench::traffic::{Kind, Traffic};
use servers::{EDGE, EDGE_WITH_XDP, HAPROXY, Running, Server};
use stage::{ORIGIN, Stage};

const KEYS: usize = 64;
const COALESCING_US: u32 = 200;
const RUN: Duration = Duration::from_secs(1);
/// More than any server gets through in a run.
const STOCK: usize = 150_000;

fn main() {
    let part = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let is_wanted = |name: &str| part.as_ref().is_none_or(|part| part == name);
    let stage = Stage::new(if is_wanted("identities") { identities::MOST } else { KEYS });
    let parts = [
        ("throughput", throughput as fn(&Stage)),
        ("latency", latency),
        ("flood", flood::run),
        ("identities", identities::run),
        ("features", features::run),
        ("fleet", fleet::run),
    ];
    for (name, run) in parts.into_iter().filter(|(name, _)| is_wanted(name)) {
        println!("\n{name}: median (least to most) of {} rounds", rounds());
        stage.coalesce(COALESCING_US);
        run(&stage);
    }
}

fn rounds() -> usize {
    std::env::var("ROUNDS").map_or(5, |count| count.parse().unwrap())
}

fn closed_loop() -> Load {
    Load { connections: 128, duration: RUN, timeout: Duration::from_secs(10), ..Load::default() }
}

/// Starts a server that has looked its keys up, built their tables and connected to the origin.
fn warmed(server: Server, stage: &Stage) -> Running {
    let running = server.start(stage);
    stage.measure(&stage.target, &stage.sign(Kind::Honest, KEYS, 48 * KEYS), closed_loop()).served();
    running
}

fn throughput(stage: &Stage) {
    let [anonymous, honest, rcert] =
        [Kind::Anonymous, Kind::Honest, Kind::Rcert].map(|kind| stage.sign(kind, KEYS, STOCK));
    // Each is set against the HAProxy row before it.
    let rows: [(_, &str, &Traffic); 8] = [
        (HAPROXY, "anonymous", &anonymous),
        (EDGE, "anonymous", &anonymous),
        (Server::Nginx, "anonymous", &anonymous),
        (HAPROXY, "signed, not verified", &honest),
        (EDGE, "verified", &honest),
        (EDGE, "verified, with rcert", &rcert),
        (EDGE_WITH_XDP, "verified", &honest),
        (Server::Nginx, "signed, not verified", &honest),
    ];
    let run = |(server, _, traffic): (Server, &str, &Traffic)| {
        let _running = warmed(server, stage);
        stage.measure(&stage.target, traffic, closed_loop())
    };
    let rounds: Vec<_> = (0..rounds()).map(|_| rows.map(run)).collect();
    println!(
        "{:34}{:28}{:28}{:24}busy: server, load",
        "", "requests a second", "for each busy second", "against HAProxy"
    );
    let mut plotted = Vec::new();
    for (row, (server, traffic, _)) in rows.iter().enumerate() {
        let (name, peer) = (format!("{}, {traffic}", server.name()), if row < 3 { 0 } else { 3 });
        let rate = spread(rounds.iter().map(|round| round[row].served().answers_per_second));
        let work = spread(rounds.iter().map(|round| round[row].per_busy_second()));
        let ratio = spread(rounds.iter().map(|round| round[row].per_busy_second() / round[peer].per_busy_second()));
        let [server, load] = [0, 1].map(|side| 100.0 * spread(rounds.iter().map(|round| round[row].busy[side]))[0]);
        println!("{name:34}{:28}{:28}{:24}{server:.0}%, {load:.0}%", text(rate), text(work), text(ratio));
        plotted.push((name, work));
    }
    bars("throughput", "Requests for each busy second of one core", plotted);
}

/// All get the same rate: half of what saip-edge can verify and pass on.
fn latency(stage: &Stage) {
    let (honest, direct) =
        (stage.sign(Kind::Honest, KEYS, STOCK), Target::new(&format!("http://{ORIGIN}"), None).unwrap());
    let run = |server, load| {
        let _running = warmed(server, stage);
        stage.measure(&stage.target, &honest, load)
    };
    // Coalescing would add the same delay to all, and so hide their differences.
    stage.coalesce(0);
    let rate = spread([(); 3].map(|()| run(EDGE, closed_loop()).served().answers_per_second))[0] / 2.0;
    let (load, servers) = (Load { rate: Some(rate), ..closed_loop() }, [HAPROXY, EDGE, Server::Nginx]);
    let round = |_| {
        let straight = stage.measure(&direct, &honest, load);
        servers
            .map(|server| run(server, load))
            .map(|it| ["p50", "p99"].map(|name| it.served().latency_us[name] - straight.served().latency_us[name]))
    };
    let rounds: Vec<_> = (0..3 * rounds()).map(round).collect();
    println!(
        "at {rate:.0} requests a second, in three times as many rounds\n{:14}{:26}{:26}p99 against HAProxy",
        "", "added p50, µs", "added p99, µs"
    );
    let added = |row: usize, column: usize| spread(rounds.iter().map(|round| round[row][column]));
    for (row, server) in servers.iter().enumerate() {
        println!(
            "{:14}{:26}{:26}{:.2}",
            server.name(),
            text(added(row, 0)),
            text(added(row, 1)),
            added(row, 1)[0] / added(0, 1)[0]
        );
    }
    bars(
        "latency",
        "Added p99 latency at half load, in µs",
        servers.iter().enumerate().map(|(row, server)| (server.name().into(), added(row, 1))),
    );
}
