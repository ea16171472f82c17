//! Finds a `#` in a request's target.
//!
//! The `http` crate cuts a target off there without a trace, which would turn `DELETE /folder/#part` into
//! `DELETE /folder/`. So the client's bytes are looked at on their way to hyper.

mod hpack;
mod http1;
mod http2;
mod huffman;
mod inspect;
#[cfg(test)]
mod tests;

pub use http1::Http1Scanner;
pub use http2::Http2Scanner;
pub use inspect::Inspect;
