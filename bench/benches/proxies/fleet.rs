//! What a fleet's store and reloading cost, against a node on its own. The store shares the node's processor.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rustix::process::Signal;
use saip_bench::load::Load;
use saip_bench::traffic::Kind;
use saip_tests::redis::Redis;

use crate::figures::{spread, text};
use crate::rounds::{WARMING, closed_loop, rounds};
use crate::servers::EDGE;
use crate::stage::{KEYS, Stage};

/// In place of the rule that gives each id a rate.
const NO_RATES: &str = "[[rule]]\nsubject = 'other.example.*.*'\naction = 'block'";

/// The requests of one run, which is long enough for all of them.
const STOCK: usize = 40_000;
/// So many that none is busy enough for its tokens to be taken ahead.
pub const MANY: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
enum Node {
    Alone,
    Reloading,
    InFleet,
    OnCluster,
}

pub fn run(stage: &Stage) {
    // Each is set against the last row before it that is alone.
    let rows = [
        ("alone", Node::Alone, NO_RATES, KEYS),
        ("reloading every second", Node::Reloading, NO_RATES, KEYS),
        ("in a fleet", Node::InFleet, NO_RATES, KEYS),
        ("on a cluster", Node::OnCluster, NO_RATES, KEYS),
        ("alone, a rate for each id", Node::Alone, "", KEYS),
        ("in a fleet, a rate for each id", Node::InFleet, "", KEYS),
        ("on a cluster, a rate for each id", Node::OnCluster, "", KEYS),
        ("alone, 4,096 ids with rates", Node::Alone, "", MANY),
        ("in a fleet, 4,096 ids with rates", Node::InFleet, "", MANY),
    ];
    let run = |(_, node, rules, ids): (_, Node, &str, usize)| {
        let servers: Vec<_> = stage.on_server(|| match node {
            Node::Alone | Node::Reloading => Vec::new(),
            Node::InFleet => vec![Redis::start("")],
            Node::OnCluster => Redis::cluster().into(),
        });
        let fleet = servers.first().map(|it| format!("{}fleet.cluster = {}\n", it.setting(), node == Node::OnCluster));
        let (fleet, stores_time) =
            (fleet.unwrap_or_default(), || servers.iter().map(|it| it.process.processor_time()).sum::<Duration>());
        let (running, is_done) = (EDGE.start_with(stage, &format!("{fleet}{rules}")), AtomicBool::new(false));
        // A new store takes no signature that is older than itself.
        let [warming, traffic] = [WARMING.max(ids), STOCK].map(|count| stage.sign(Kind::Honest, ids, count));
        stage.measure(&stage.target, &warming, Load { duration: Duration::from_secs(10), ..closed_loop() }).served();
        let before = stores_time();
        let measured = std::thread::scope(|scope| {
            scope.spawn(|| {
                while node == Node::Reloading && !is_done.load(Relaxed) {
                    running.process.signal(Signal::HUP);
                    std::thread::sleep(Duration::from_secs(1));
                }
            });
            let measured =
                stage.measure(&stage.target, &traffic, Load { duration: Duration::from_secs(10), ..closed_loop() });
            is_done.store(true, Relaxed);
            measured
        });
        let (count, reloads) =
            (measured.served().outcomes["200"] as f64, running.process.log().matches("reloaded").count());
        [measured.per_busy_second(), (stores_time() - before).as_secs_f64() * 1e6 / count, count, reloads as f64]
    };
    let rounds = Vec::from_iter((0..rounds()).map(|_| rows.map(run)));
    println!(
        "{:34}{:28}{:24}{:12}served, with none failed; reloads",
        "", "for each busy second", "against alone", "store's µs"
    );
    for (row, (name, ..)) in rows.iter().enumerate() {
        let column = |column: usize| rounds.iter().map(move |round| round[row][column]);
        let alone = rows[..=row].iter().rposition(|(_, node, ..)| *node == Node::Alone).unwrap();
        let ratio = text(spread(rounds.iter().map(|round| round[row][0] / round[alone][0])));
        println!(
            "{name:34}{:28}{ratio:24}{:<12.1}{}; {}",
            text(spread(column(0))),
            spread(column(1))[0],
            column(2).sum::<f64>(),
            column(3).sum::<f64>()
        );
    }
}
