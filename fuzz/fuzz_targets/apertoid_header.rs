//! Runs [`saip_fuzz::apertoid_header`].
#![no_main]

saip_fuzz::fuzz_target!(apertoid_header);
