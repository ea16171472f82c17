//! Writes and reads access logs through the crate's public interface.

mod lines;
mod reading;
mod writing;

use proptest::test_runner::{Config, RngSeed};

/// 2026-12-24T17:35:15Z.
const TIME_MS: u64 = 1_798_133_715_000;

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(0x5a19), failure_persistence: None, ..Config::default() }
}
