//! Runs [`saip_fuzz::header_scanner`].
#![no_main]

saip_fuzz::fuzz_target!(header_scanner);
