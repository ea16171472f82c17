//! Runs [`saip_fuzz::log_line`].
#![no_main]

saip_fuzz::fuzz_target!(log_line);
