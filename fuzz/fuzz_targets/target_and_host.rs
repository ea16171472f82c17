//! Runs [`saip_fuzz::target_and_host`].
#![no_main]

saip_fuzz::fuzz_target!(target_and_host);
