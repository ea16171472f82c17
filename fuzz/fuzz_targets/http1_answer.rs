//! Runs [`saip_fuzz::http1_answer`].
#![no_main]

saip_fuzz::fuzz_target!(http1_answer);
