//! saip-edge beside HAProxy and nginx, each on one processor, taking turns round by round.
//!
//! An argument picks one of `throughput`, `instructions`, `latency`, `flood`, `overload`, `identities`, `features`,
//! `crawlers`, `fleet`, `baseline` and `training`. `ROUNDS`, `ROW` and `BACKEND` may be set.

mod baseline;
mod crawlers;
mod features;
#[path = "../figures/mod.rs"]
mod figures;
mod fleet;
mod flood;
mod guarded;
mod honest;
mod identities;
mod idle;
mod instructions;
#[path = "../figures/interval.rs"]
mod interval;
mod latency;
mod origin;
mod overload;
mod paired;
mod rounds;
mod servers;
mod stage;
mod throughput;
mod training;
mod turns;
mod workloads;

use stage::{COALESCING_US, Stage};

fn main() {
    let part = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let is_wanted = |name: &str| part.as_ref().map_or(!["baseline", "training"].contains(&name), |part| part == name);
    let stage = Stage::new(if is_wanted("identities") { identities::MOST } else { workloads::FLEET });
    let parts = [
        ("throughput", throughput::run as fn(&Stage)),
        ("instructions", instructions::run),
        ("latency", latency::run),
        ("flood", flood::run),
        ("overload", overload::run),
        ("identities", identities::run),
        ("features", features::run),
        ("crawlers", crawlers::run),
        ("fleet", fleet::run),
        ("baseline", baseline::run),
        ("training", training::run),
    ];
    for (name, run) in parts.into_iter().filter(|(name, _)| is_wanted(name)) {
        println!("\n{name}");
        stage.coalesce(COALESCING_US);
        run(&stage);
    }
}
