//! What the fuzz targets check. `CONTRIBUTING.md` says how to run them, and how to add one.
//!
//! Each public module is one target. Its `check` panics on a fault, and otherwise returns whether the parser accepted
//! the input. Its `seeds` are the inputs that fuzzing starts from.

pub mod apertoid_header;
pub mod dns_record;
pub mod header_scanner;
pub mod http1_answer;
pub mod http1_request;
pub mod http2_path;
pub mod key_directory;
pub mod key_file;
pub mod log_line;
pub mod nonce_journal;
pub mod proxy_header;
pub mod range_list;
pub mod registry_request;
pub mod robots;
pub mod rule;
pub mod saip_header;
pub mod smtp;
pub mod target_and_host;
pub mod token;
pub mod web_bot_auth;

mod harness;
mod http_peer;
mod reference;
mod signing;

pub use harness::{SEEDS_FOLDER, write_seeds};
