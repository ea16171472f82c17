//! Runs [`saip_fuzz::key_directory`].
#![no_main]

saip_fuzz::fuzz_target!(key_directory);
