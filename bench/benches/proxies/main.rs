//! saip-edge beside HAProxy and nginx, each on one processor, taking turns round by round.
//!
//! An argument picks one of `throughput`, `latency`, `flood`, `overload`, `identities`, `features`, `crawlers`,
//! `fleet` and `baseline`. `ROUNDS` and `BACKEND` may be set.

mod baseline;
mod crawlers;
mod features;
#[path = "../figures/mod.rs"]
mod figures;
mod fleet;
mod flood;
mod guarded;
mod identities;
mod idle;
mod origin;
mod overload;
mod paired;
mod rounds;
mod servers;
mod stage;

use figures::{bars, spread, text};
use rounds::{STOCK, closed_loop, in_rounds, rounds, warmed};
use saip_bench::load::Load;
use saip_bench::target::Target;
use saip_bench::traffic::{Kind, Traffic};
use servers::{EDGE, EDGE_WITH_XDP, HAPROXY, Server};
use stage::{KEYS, ORIGIN, Stage};

const COALESCING_US: u32 = 200;

fn main() {
    let part = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let is_wanted = |name: &str| part.as_ref().map_or(name != "baseline", |part| part == name);
    let stage = Stage::new(if is_wanted("identities") { identities::MOST } else { fleet::MANY });
    let parts = [
        ("throughput", throughput as fn(&Stage)),
        ("latency", latency),
        ("flood", flood::run),
        ("overload", overload::run),
        ("identities", identities::run),
        ("features", features::run),
        ("crawlers", crawlers::run),
        ("fleet", fleet::run),
        ("baseline", baseline::run),
    ];
    for (name, run) in parts.into_iter().filter(|(name, _)| is_wanted(name)) {
        println!("\n{name}: median (least to most) of {} rounds", rounds());
        stage.coalesce(COALESCING_US);
        run(&stage);
    }
}

fn throughput(stage: &Stage) {
    let kinds = [Kind::Anonymous, Kind::Honest, Kind::Rcert];
    let [anonymous, honest, rcert] = [0, 1, 2];
    // Each is set against the HAProxy row before it.
    let rows = [
        (HAPROXY, "anonymous", anonymous),
        (EDGE, "anonymous", anonymous),
        (Server::Nginx, "anonymous", anonymous),
        (HAPROXY, "signed, not verified", honest),
        (EDGE, "verified", honest),
        (EDGE, "verified, with rcert", rcert),
        (EDGE_WITH_XDP, "verified", honest),
        (Server::Nginx, "signed, not verified", honest),
    ];
    let round = |traffic: &[Traffic; 3]| {
        rows.map(|(server, _, kind)| {
            let _running = warmed(server, stage);
            stage.measure(&stage.target, &traffic[kind], closed_loop())
        })
    };
    let rounds = in_rounds(rounds(), || kinds.map(|kind| stage.sign(kind, KEYS, STOCK)), round);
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
    let sign = || stage.sign(Kind::Honest, KEYS, STOCK);
    let direct = Target::new(&format!("http://{ORIGIN}"), None).unwrap();
    let run = |server, honest: &Traffic, load| {
        let _running = warmed(server, stage);
        stage.measure(&stage.target, honest, load)
    };
    // Coalescing would add the same delay to all, and so hide their differences.
    stage.coalesce(0);
    let rate =
        spread(in_rounds(3, sign, |honest| run(EDGE, honest, closed_loop()).served().answers_per_second))[0] / 2.0;
    let (load, servers) = (Load { rate: Some(rate), ..closed_loop() }, [HAPROXY, EDGE, Server::Nginx]);
    let round = |honest: &Traffic| {
        let straight = stage.measure(&direct, honest, load);
        servers
            .map(|server| run(server, honest, load))
            .map(|it| ["p50", "p99"].map(|name| it.served().latency_us[name] - straight.served().latency_us[name]))
    };
    let rounds = in_rounds(3 * rounds(), sign, round);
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
