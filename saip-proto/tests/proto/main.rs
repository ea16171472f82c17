//! Tests of the parsers and the signer. The property tests are seeded, so every run is the same.

mod header;
mod keys;
mod letter;
mod messages;
mod paths;
mod record;
mod scanner;
mod signer;
mod subjects;

use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(0x5a19), failure_persistence: None, ..Config::default() }
}

/// Overwrites, inserts or removes one byte for each edit.
fn mutate(bytes: &[u8], edits: &[(usize, u8, u8)]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for &(place, kind, byte) in edits {
        let place = place % bytes.len().max(1);
        match kind % 3 {
            0 if !bytes.is_empty() => bytes[place] = byte,
            1 if !bytes.is_empty() => drop(bytes.remove(place)),
            _ => bytes.insert(place, byte),
        }
    }
    bytes
}
