//! Takes an instrumented saip-edge through each kind of traffic, so that it records a profile for the compiler.

use rustix::process::Signal;

use crate::servers::Server;
use crate::stage::Stage;
use crate::turns::{Contender, targets, turn};
use crate::workloads;

/// So many that the requests outweigh the daemon's start, and the first lookups of keys.
const TURNS: usize = 20;

pub fn run(stage: &Stage) {
    for workload in workloads::wanted(None) {
        println!("{}", workload.name);
        let (traffic, targets) = (workload.sign(stage, turn(workload, TURNS).start), targets(stage, workload, 1));
        stage.on_client(|| {
            let mut contender = Contender::warmed(stage, (Server::Baseline, ""), workload, &targets[0], &traffic);
            contender.serve(turn(workload, 0).start..turn(workload, TURNS).start, None);
            // It writes the profile as it exits.
            contender.running.process.signal(Signal::TERM);
            assert!(contender.hang_up().process.wait().success());
        });
    }
}
