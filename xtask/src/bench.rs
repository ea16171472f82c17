//! The measurements of the built programs.

use anyhow::Result;

use crate::command::{command, run};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Benchmark {
    /// Signature checks, beside ed25519-dalek's verify_strict
    Verify,
    /// The memory of ten million live nonces, beside a hash map
    NonceMemory,
}

pub fn run_one(benchmark: Benchmark) -> Result<()> {
    let name = match benchmark {
        Benchmark::Verify => return run(&mut command("cargo", "bench --package saip-ed25519 --bench verify")),
        Benchmark::NonceMemory => "nonce_memory",
    };
    run(&mut command("cargo", "build --release"))?;
    run(&mut command("cargo", &format!("bench --package saip-tests --bench {name}")))
}
