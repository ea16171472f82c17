//! Runs [`saip_fuzz::robots`].
#![no_main]

saip_fuzz::fuzz_target!(robots);
