//! What the release stored opens whole, and what it offered is still there.
//!
//! The released programs made the files in `tests/fixtures/released`. When a test here fails, mend the build.

mod commands;
mod configurations;
mod json;
mod key_files;
mod monitoring;
mod registry;
mod site;
mod state;
