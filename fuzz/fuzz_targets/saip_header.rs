//! Runs [`saip_fuzz::saip_header`].
#![no_main]

saip_fuzz::fuzz_target!(saip_header);
