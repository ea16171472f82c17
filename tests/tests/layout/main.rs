//! The shape of the workspace: which crate may use which, and that no files import each other.

mod cycles;
mod dependencies;
mod imports;
mod modules;
mod workspace;
