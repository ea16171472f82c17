//! The saip-edge daemon and its command line. `CONTRIBUTING.md` is the map.
//!
//! It is a library only so that the benchmarks and the fuzz targets can reach inside, and has no stable interface.

mod acme;
mod admin;
mod cli;
mod config;
mod daemon;
mod demo;
mod descriptors;
mod explain;
mod fleet;
mod kernel;
mod listeners;
mod log_report;
mod memory;
mod node;
mod output;
mod pipeline;
mod report;
mod resolver;
mod robots_cache;
mod rulebook;
mod service_manager;
mod snapshot;
mod state;
mod successor;
mod take_over;

use std::process::ExitCode;

#[doc(hidden)]
pub use explain::Offline;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use listeners::fuzzing;

/// Runs the command line.
#[doc(hidden)]
pub fn main() -> ExitCode {
    match cli::run() {
        Ok(()) => ExitCode::SUCCESS,
        // As in `saip-edge status | head`.
        Err(error) if error.is::<output::OutputClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("saip-edge: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Property tests that are the same on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(0x5a19);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
