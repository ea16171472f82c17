//! What the two sides of the proxy share of HTTP/1's syntax, and of HTTP/2's bodies.

pub mod capitals;
pub mod fields;
pub mod framing;
pub mod h2_body;
pub mod output;
pub mod read_buffer;
