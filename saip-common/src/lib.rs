//! What the saip-edge daemon and its kernel programs must agree on.
//!
//! This crate is an internal part of saip-edge. The two sides are always built together, so nothing
//! here is a stable interface.
#![no_std]

mod address;
pub mod connections;
pub mod maps;
#[cfg(feature = "user")]
mod pod;
pub mod scan;
pub mod subject;
mod window;
