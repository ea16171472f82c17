//! Values and files as people type and save them, for all of the project's programs. Nothing here does I/O.
//!
//! These readers take many spellings. What is sent or stored has only one, which `saip-proto` reads.
//!
//! This crate is internal to saip-edge, and has no stable interface.
#![forbid(unsafe_code)]
#![expect(missing_docs, reason = "only this project's crates use it")]

mod address;
mod domain;
mod duration;
mod file_text;
mod pem;
mod rate;

pub use address::{listen_address, local_address};
pub use domain::{MisplacedDomain, can_be_owned};
pub use duration::{DurationError, duration};
pub use file_text::{FileTextError, file_text};
pub use pem::{PemError, pem_labels, pem_text};
pub use rate::{TypedRate, TypedRateError};
