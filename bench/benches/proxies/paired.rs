//! Two daemons that share one processor and are under load at the same time, so that its changes of speed fall on both
//! alike. That shows differences of a percent, which runs that take turns do not.

use saip_bench::target::Target;
use saip_tests::namespace::SERVER;
use saip_tests::site::PORT;

use crate::servers::{Running, Server};
use crate::stage::Stage;

/// The first side's requests for each second of its processor time, against the second's. Each side has a server and
/// its settings. `warm` and `measure` load both, and `measure` gives how many requests each has served.
pub fn ratio(
    stage: &Stage,
    sides: [(Server, &str); 2],
    round: usize,
    warm: impl FnOnce(&[Target; 2]),
    measure: impl FnOnce(&[Target; 2]) -> [u64; 2],
) -> f64 {
    let (running, targets) = start(stage, sides, round);
    warm(&targets);
    let before = running.each_ref().map(|it| it.process.exact_processor_time());
    let served = measure(&targets);
    let rate =
        |side: usize| served[side] as f64 / (running[side].process.exact_processor_time() - before[side]).as_secs_f64();
    rate(0) / rate(1)
}

/// The sides swap ports from round to round.
pub fn start(stage: &Stage, sides: [(Server, &str); 2], round: usize) -> ([Running; 2], [Target; 2]) {
    let ports = [0, 1].map(|side| PORT + ((side + round) % 2) as u16);
    let running = [0, 1].map(|side| sides[side].0.start_on(stage, ports[side], sides[side].1));
    (running, ports.map(|port| Target::new(&format!("http://{SERVER}:{port}"), None).unwrap()))
}
