//! Runs [`saip_fuzz::rule`].
#![no_main]

saip_fuzz::fuzz_target!(rule);
