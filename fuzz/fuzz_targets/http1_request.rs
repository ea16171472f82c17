//! Runs [`saip_fuzz::http1_request`].
#![no_main]

saip_fuzz::fuzz_target!(http1_request);
