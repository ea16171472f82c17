//! Certificates by ACME (RFC 8555), one for each name. `docs/operators/deployment.md` describes it.

mod challenges;
mod folder;
mod issued;
mod order;
mod renewer;

pub use renewer::Renewer;
