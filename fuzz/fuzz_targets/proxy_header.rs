//! Runs [`saip_fuzz::proxy_header`].
#![no_main]

saip_fuzz::fuzz_target!(proxy_header);
