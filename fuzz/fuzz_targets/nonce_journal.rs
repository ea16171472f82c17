//! Runs [`saip_fuzz::nonce_journal`].
#![no_main]

saip_fuzz::fuzz_target!(nonce_journal);
