//! The measurements of the built programs.

use anyhow::Result;

use crate::command::{command, run};
use crate::install;
use crate::test::PEERS;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Benchmark {
    /// Signature checks, beside ed25519-dalek's verify_strict
    Verify,
    /// The memory of ten million live nonces, beside a hash map
    NonceMemory,
    /// The kernel's memory for a million blocked subjects (needs root)
    MapMemory,
    /// The XDP program's time for a packet, beside nginx's for a refusal (needs root)
    XdpCost,
    /// Ten minutes of mixed flood beside an honest agent (needs root)
    Flood,
}

pub fn run_one(benchmark: Benchmark) -> Result<()> {
    let name = match benchmark {
        Benchmark::Verify => return run(&mut command("cargo", "bench --package saip-ed25519 --bench verify")),
        Benchmark::NonceMemory => "nonce_memory",
        Benchmark::MapMemory => "map_memory",
        Benchmark::XdpCost => "xdp_cost",
        Benchmark::Flood => "flood",
    };
    install::programs(&PEERS)?;
    install::programs(&[("nginx", "nginx-light")])?;
    run(&mut command("cargo", "build --release"))?;
    run(&mut command("cargo", &format!("bench --package saip-tests --bench {name}")))
}
