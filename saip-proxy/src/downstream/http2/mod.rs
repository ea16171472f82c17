//! HTTP/2 towards a client.
//!
//! h2 resets a stream whose `:path` has a byte that the `http` crate refuses, ends the connection if that is not UTF-8,
//! and cuts a path off at a `#` without a trace. So the client's frames are looked at on their way to h2. Such a path is
//! set aside for its stream, and h2 gets a stand-in.

pub mod frames;
mod gathered;
mod hpack;
mod huffman;
pub mod lent_body;
pub mod scanned;
pub mod serve;
#[cfg(test)]
mod tests;
