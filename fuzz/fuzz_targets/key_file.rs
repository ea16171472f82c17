//! Runs [`saip_fuzz::key_file`].
#![no_main]

saip_fuzz::fuzz_target!(key_file);
