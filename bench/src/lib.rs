//! The parts of `saip-bench`, which the project's own comparisons use too. They are not a stable interface.
#![forbid(unsafe_code)]
#![expect(missing_docs, reason = "only this package uses the library")]

mod answer;
mod connection;
mod flood;
mod http2;
mod huffman;
pub mod load;
mod plan;
pub mod plot;
mod probe;
pub mod report;
mod sources;
pub mod target;
pub mod traffic;

/// Property tests that are the same on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(0x5a19);
    proptest::test_runner::Config { cases: 2000, rng_seed, failure_persistence: None, ..Default::default() }
}
