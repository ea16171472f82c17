//! HTTP/1.0 and 1.1 towards a client.

mod answer;
pub mod client;
pub mod head;
pub mod serve;
