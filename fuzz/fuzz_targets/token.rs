//! Runs [`saip_fuzz::token`].
#![no_main]

saip_fuzz::fuzz_target!(token);
