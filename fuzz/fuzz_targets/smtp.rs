//! Runs [`saip_fuzz::smtp`].
#![no_main]

saip_fuzz::fuzz_target!(smtp);
