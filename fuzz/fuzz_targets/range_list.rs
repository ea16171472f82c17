//! Runs [`saip_fuzz::range_list`].
#![no_main]

saip_fuzz::fuzz_target!(range_list);
