//! Runs the fault test of `tests/tests/chaos` at length.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::command::{command, is_root, run};
use crate::history::export;
use crate::install;

/// A single store, Sentinel and Cluster.
const KINDS_OF_STORE: u32 = 3;

#[derive(clap::Args)]
pub struct Arguments {
    /// How many faults to inject at least, divided among the three kinds of store
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..))]
    faults: u32,
    /// It fixes the faults and the callers' choices, but not their timing
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Test the daemon of this commit in place of the working tree's
    #[arg(long)]
    commit: Option<String>,
}

pub fn run_all(Arguments { faults, seed, commit }: Arguments) -> Result<()> {
    ensure!(is_root(), "the fault test makes network namespaces, so it needs root");
    install::programs(&install::PEERS)?;
    let mut test = command("cargo", "test --locked --workspace --all-features --test chaos -- --nocapture as_root::");
    test.arg(format!("--test-threads={KINDS_OF_STORE}"));
    test.env("CHAOS_FAULTS", faults.div_ceil(KINDS_OF_STORE).to_string()).env("CHAOS_SEED", seed.to_string());
    match commit {
        Some(commit) => _ = test.env("CHAOS_EDGE", build(&commit)?),
        None => run(&mut command("cargo", "test --locked --workspace --all-features --no-run"))?,
    }
    run(&mut test)
}

fn build(commit: &str) -> Result<PathBuf> {
    let folder = std::path::absolute("target/chaos")?;
    let source = export(commit, &folder)?;
    run(command("cargo", "build --locked --package saip-edge --target-dir").arg(&folder).current_dir(source))?;
    Ok(folder.join("debug/saip-edge"))
}
