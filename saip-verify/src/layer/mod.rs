//! The tower layer, which runs a verifier for a service that is not saip-edge.

mod body;
mod builder;
mod nonce_store;
mod service;
mod thread;
mod verify_layer;

pub use body::RequestBody;
pub use builder::{BuildError, Builder};
pub use nonce_store::NonceStore;
pub use service::Verify;
pub use verify_layer::VerifyLayer;
