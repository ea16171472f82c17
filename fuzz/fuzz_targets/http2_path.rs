//! Runs [`saip_fuzz::http2_path`].
#![no_main]

saip_fuzz::fuzz_target!(http2_path);
