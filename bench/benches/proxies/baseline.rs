//! This build against another one, which `BASELINE` names, to show what a change costs.

use saip_bench::traffic::{Kind, Traffic};

use crate::figures::{spread, text};
use crate::rounds::{STOCK, closed_loop, in_rounds, rounds, warmed};
use crate::servers::{EDGE, Server};
use crate::stage::{KEYS, Stage};

pub fn run(stage: &Stage) {
    let kinds = [("anonymous", Kind::Anonymous), ("verified", Kind::Honest)];
    let ratio = |traffic: &Traffic| {
        // In this order, a drift in the machine's speed falls on both alike.
        let [before, first, second, after] = [Server::Baseline, EDGE, EDGE, Server::Baseline].map(|server| {
            let _running = warmed(server, stage);
            stage.measure(&stage.target, traffic, closed_loop()).per_busy_second()
        });
        (first + second) / (before + after)
    };
    let rounds = in_rounds(
        rounds(),
        || kinds.map(|(_, kind)| stage.sign(kind, KEYS, STOCK)),
        |stock| stock.each_ref().map(ratio),
    );
    println!("{:14}requests for each busy second, against the baseline", "");
    for (row, (name, _)) in kinds.iter().enumerate() {
        println!("{name:14}{}", text(spread(rounds.iter().map(|round| round[row]))));
    }
}
