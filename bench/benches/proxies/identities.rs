//! Throughput and memory as the number of active identities grows. Each has its own key, in DNS.

use std::time::Duration;

use saip_bench::load::Load;
use saip_bench::plot::{self, Axes};
use saip_bench::traffic::Kind;
use saip_tests::edge::Edge;

use crate::figures::{path, spread, text};
use crate::rounds::{STOCK, closed_loop, rounds};
use crate::servers::{EDGE, HAPROXY};
use crate::stage::Stage;

pub const MOST: usize = 1_000_000;
const MIB: f64 = (1 << 20) as f64;

pub fn run(stage: &Stage) {
    println!(
        "{:12}{:28}{:12}{:14}{:10}bytes an identity, beyond tables",
        "identities", "for each busy second", "of HAProxy", "resident MiB", "tables"
    );
    let mut curves = [HAPROXY, EDGE].map(|server| (server.name().to_owned(), Vec::new()));
    // What the same load takes with hardly any identities.
    let mut loaded = None;
    for count in [100, 1000, 10_000, 100_000, MOST] {
        // Every identity comes once, or as often as earns a table, before anything is measured.
        let (first, whole) = (
            stage.sign(Kind::Honest, count, count.max(20_000)),
            Load { duration: Duration::from_secs(280), ..closed_loop() },
        );
        let measure = || {
            stage.measure(&stage.target, &first, whole).served();
            let round = |_| {
                stage
                    .measure(&stage.target, &stage.sign(Kind::Honest, count, STOCK / 3), closed_loop())
                    .per_busy_second()
            };
            spread((0..rounds()).map(round))
        };

        let running = EDGE.start(stage);
        let edge = Edge::once_listening(running.process, running.setup);
        let idle = edge.process.memory("VmRSS") as f64;
        let ours = measure();
        let (resident, tables) = (edge.process.memory("VmRSS") as f64, edge.count("/key_table_bytes") as f64);
        drop(edge);
        let theirs = (HAPROXY.start(stage), measure()).1;

        let (ratio, each) = (ours[0] / theirs[0], (resident - idle - tables) / count as f64);
        let added = (resident - tables - *loaded.get_or_insert(resident - tables)) / count as f64;
        println!(
            "{count:<12}{:28}{ratio:<12.2}{:<14.1}{:<10.1}{each:.0} from {:.1} MiB idle, {added:.0} from the first row",
            text(ours),
            resident / MIB,
            tables / MIB,
            idle / MIB
        );
        curves
            .iter_mut()
            .zip([theirs, ours])
            .for_each(|((_, points), rate)| points.push(((count as f64).log10(), rate[0])));
    }
    let x_label = |power: f64| format!("{:.0}", 10_f64.powf(power));
    let axes = Axes {
        title: "Throughput by active identities",
        x: "identities",
        y: "requests for each busy second",
        x_label: &x_label,
    };
    plot::lines(&path("identities"), axes, &curves).unwrap();
}
