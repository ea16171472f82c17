//! Runs [`saip_fuzz::registry_request`].
#![no_main]

saip_fuzz::fuzz_target!(registry_request);
