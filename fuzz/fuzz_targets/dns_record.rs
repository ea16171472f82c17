//! Runs [`saip_fuzz::dns_record`].
#![no_main]

saip_fuzz::fuzz_target!(dns_record);
