//! What a fleet's store and reloading cost, against a node on its own that is under load at the same time.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rustix::process::Signal;
use saip_bench::load::Load;
use saip_bench::traffic::Kind;
use saip_tests::redis::Redis;

use crate::figures::{spread, text};
use crate::paired;
use crate::rounds::{WARMING, closed_loop, is_wanted, rounds, to_the_end};
use crate::servers::EDGE;
use crate::stage::{KEYS, Stage};

/// In place of the rule that gives each id a rate.
const NO_RATES: &str = "[[rule]]\nsubject = 'other.example.*.*'\naction = 'block'";

const RUN: Duration = Duration::from_secs(2);
/// More than a node gets through in a run.
const STOCK: usize = 70_000;
/// So many that none is busy enough for its tokens to be taken ahead.
pub const MANY: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
enum Node {
    /// It shows the noise of the method.
    Alone,
    Reloading,
    /// With the value of `fleet.nonces`.
    InFleet(&'static str),
    OnCluster,
}

/// One round of one row.
struct Measured {
    /// Requests for each second of processor time, against the lone node's: the node's own, and with the store's.
    ratios: [f64; 2],
    stores_microseconds: f64,
    served: u64,
    reloads: usize,
}

pub fn run(stage: &Stage) {
    let rows = [
        ("alone", Node::Alone, NO_RATES, KEYS),
        ("reloading every second", Node::Reloading, NO_RATES, KEYS),
        ("sets", Node::InFleet("sets"), NO_RATES, KEYS),
        ("sets, a rate for each id", Node::InFleet("sets"), "", KEYS),
        ("sets, 4,096 ids with rates", Node::InFleet("sets"), "", MANY),
        ("keys", Node::InFleet("keys"), NO_RATES, KEYS),
        ("keys, a rate for each id", Node::InFleet("keys"), "", KEYS),
        ("on a cluster", Node::OnCluster, NO_RATES, KEYS),
        ("on a cluster, a rate for each id", Node::OnCluster, "", KEYS),
    ];
    println!("{:34}{:24}{:24}{:12}served, with none failed; reloads", "", "the node", "with its store", "store's µs");
    for (name, node, rules, ids) in rows.into_iter().filter(|(name, ..)| is_wanted(name)) {
        let rounds = Vec::from_iter((0..rounds()).map(|round| measure(stage, node, rules, ids, round)));
        let [own, with_store] = [0, 1].map(|column| text(spread(rounds.iter().map(|it| it.ratios[column]))));
        println!(
            "{name:34}{own:24}{with_store:24}{:<12.1}{}; {}",
            spread(rounds.iter().map(|it| it.stores_microseconds))[0],
            rounds.iter().map(|it| it.served).sum::<u64>(),
            rounds.iter().map(|it| it.reloads).sum::<usize>()
        );
    }
}

fn measure(stage: &Stage, node: Node, rules: &str, ids: usize, round: usize) -> Measured {
    let servers: Vec<_> = stage.on_server(|| match node {
        Node::Alone | Node::Reloading => Vec::new(),
        Node::InFleet(_) => vec![Redis::start("")],
        Node::OnCluster => Redis::cluster().into(),
    });
    let fleet = servers.first().map(|store| match node {
        Node::InFleet(layout) => format!("{}fleet.nonces = '{layout}'\n", store.setting()),
        _ => format!("{}fleet.cluster = true\n", store.setting()),
    });
    let (running, targets) = paired::start(stage, [(EDGE, &(fleet.unwrap_or_default() + rules)), (EDGE, rules)], round);
    // A new store takes no signature that is older than itself.
    let [warming, traffic] = [WARMING.max(ids), STOCK].map(|count| stage.sign(Kind::Honest, ids, count));
    stage.measure_together(&targets, &warming, to_the_end());

    let receiver = stage.server_receiver();
    let times = || {
        let [node, lone] = running.each_ref().map(|it| it.process.exact_processor_time());
        [node, lone, servers.iter().map(|it| it.process.exact_processor_time()).sum(), receiver.time()]
    };
    let (before, is_done) = (times(), AtomicBool::new(false));
    let served = std::thread::scope(|scope| {
        scope.spawn(|| {
            while node == Node::Reloading && !is_done.load(Relaxed) {
                running[0].process.signal(Signal::HUP);
                std::thread::sleep(Duration::from_secs(1));
            }
        });
        let served = stage.measure_together(&targets, &traffic, Load { duration: RUN, ..closed_loop() });
        is_done.store(true, Relaxed);
        served
    });
    let after = times();
    // One thread receives the packets of both nodes, and they are alike.
    let [own, lone, store, receiving] = [(0, served[0]), (1, served[1]), (2, served[0]), (3, served[0] + served[1])]
        .map(|(place, requests)| (after[place] - before[place]).as_secs_f64() * 1e6 / requests as f64);
    Measured {
        ratios: [own, own + store].map(|time| (lone + receiving) / (time + receiving)),
        stores_microseconds: store,
        served: served[0],
        reloads: running[0].process.log().matches("reloaded").count(),
    }
}
