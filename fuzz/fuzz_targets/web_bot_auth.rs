//! Runs [`saip_fuzz::web_bot_auth`].
#![no_main]

saip_fuzz::fuzz_target!(web_bot_auth);
