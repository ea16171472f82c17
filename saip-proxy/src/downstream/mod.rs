//! Speaks HTTP with clients.
//!
//! hyper's server cannot take every target that clients send, send an interim response or an unannounced trailer, or
//! say what is wrong with a head. So HTTP/1 is read here, on httparse, and HTTP/2 is h2's.

pub mod date;
pub mod http1;
pub mod http2;
pub mod incoming;
mod respond;
mod validate;
