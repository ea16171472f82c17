//! What a fleet's store and reloading cost, against a node on its own. The store shares the node's processor.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rustix::process::Signal;
use saip_bench::load::Load;
use saip_bench::traffic::{Kind, Traffic};
use saip_tests::redis::Redis;

use crate::figures::{spread, text};
use crate::rounds::{STOCK, WARMING, closed_loop, in_rounds, rounds};
use crate::servers::EDGE;
use crate::stage::{KEYS, Stage};

/// In place of the rule that gives each id a rate.
const NO_RATES: &str = "[[rule]]\nsubject = 'other.example.*.*'\naction = 'block'";

#[derive(Clone, Copy, PartialEq)]
enum Node {
    Alone,
    Reloading,
    InFleet,
}

pub fn run(stage: &Stage) {
    let sign = || [WARMING, STOCK].map(|count| stage.sign(Kind::Honest, KEYS, count));
    // Each is set against the last row before it that is alone.
    let rows = [
        ("alone", Node::Alone, NO_RATES),
        ("reloading every second", Node::Reloading, NO_RATES),
        ("in a fleet", Node::InFleet, NO_RATES),
        ("alone, a rate for each id", Node::Alone, ""),
        ("in a fleet, a rate for each id", Node::InFleet, ""),
    ];
    let run = |(_, node, rules): (_, Node, &str), [warming, traffic]: &[Traffic; 2]| {
        let store = stage.on_server(|| Redis::start(""));
        let fleet = if node == Node::InFleet { store.setting() } else { String::new() };
        let (running, is_done) = (EDGE.start_with(stage, &format!("{fleet}{rules}")), AtomicBool::new(false));
        stage.measure(&stage.target, warming, closed_loop()).served();
        let before = store.process.processor_time();
        let measured = std::thread::scope(|scope| {
            scope.spawn(|| {
                while node == Node::Reloading && !is_done.load(Relaxed) {
                    running.process.signal(Signal::HUP);
                    std::thread::sleep(Duration::from_secs(1));
                }
            });
            let measured =
                stage.measure(&stage.target, traffic, Load { duration: Duration::from_secs(3), ..closed_loop() });
            is_done.store(true, Relaxed);
            measured
        });
        let (count, reloads) =
            (measured.served().outcomes["200"] as f64, running.process.log().matches("reloaded").count());
        [
            measured.per_busy_second(),
            (store.process.processor_time() - before).as_secs_f64() * 1e6 / count,
            count,
            reloads as f64,
        ]
    };
    let rounds = in_rounds(rounds(), sign, |traffic| rows.map(|row| run(row, traffic)));
    println!(
        "{:32}{:28}{:24}{:12}served, with none failed; reloads",
        "", "for each busy second", "against alone", "store's µs"
    );
    for (row, (name, ..)) in rows.iter().enumerate() {
        let column = |column: usize| rounds.iter().map(move |round| round[row][column]);
        let ratio = text(spread(rounds.iter().map(|round| round[row][0] / round[row / 3 * 3][0])));
        println!(
            "{name:32}{:28}{ratio:24}{:<12.1}{}; {}",
            text(spread(column(0))),
            spread(column(1))[0],
            column(2).sum::<f64>(),
            column(3).sum::<f64>()
        );
    }
}
