//! The instructions that a request takes outside the kernel, as Callgrind counts them. No noise of the machine
//! changes them.

use saip_tests::process::{run as run_command, system, wait_for};

use crate::figures::pin_to;
use crate::servers::{Hooks, Server};
use crate::stage::Stage;
use crate::turns::{Contender, REQUESTS_IN_A_TURN, servers, targets, turn};
use crate::workloads::{self, Workload};

const CALLGRIND: &str = "valgrind --tool=callgrind --instr-atstart=no --callgrind-out-file=counted";

pub fn run(stage: &Stage) {
    // Valgrind does not know all the system calls that load the kernel programs.
    let servers = [&[Server::Edge(Hooks::None)], &servers()[1..3]].concat();
    println!("{:45}{}", "", Vec::from_iter(servers.iter().map(|server| server.name())).join("; "));
    for workload in workloads::wanted(None) {
        let counts = servers.iter().map(|server| format!("{:<10}", count(stage, *server, workload)));
        println!("{:45}{}", workload.name, String::from_iter(counts));
    }
}

fn count(stage: &Stage, server: Server, workload: Workload) -> usize {
    let (traffic, targets) = (workload.sign(stage, turn(workload, 1).start), targets(stage, workload, 1));
    stage.on_client(|| {
        pin_to(1);
        let mut contender = Contender::warmed(stage, (server, CALLGRIND), workload, &targets[0], &traffic);
        let id = contender.running.process.id();
        let tell = |words: &str| run_command(&mut system("vgdb", &format!("--pid={id} {words}"))).unwrap();
        tell("instrumentation on");
        contender.serve(turn(workload, 0), None);
        tell("dump");
        let total = wait_for("Callgrind's count", || {
            let counted = std::fs::read_to_string(contender.running.setup.path("counted.1")).ok()?;
            counted.lines().find_map(|line| line.strip_prefix("totals: ")?.parse::<usize>().ok())
        });
        total / REQUESTS_IN_A_TURN
    })
}
