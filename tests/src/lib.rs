//! A rig for running the built programs: the edge, origins, clients, DNS servers and namespaces.
//!
//! The programs are found beside the test's own executable, so build the whole workspace:
//! `cargo test --workspace`. Nothing here sends traffic beyond loopback or its own namespaces.
#![expect(missing_docs, reason = "only this package's own tests and benchmarks use the rig")]

pub mod agent;
pub mod asn;
pub mod browser;
pub mod client;
pub mod directory;
pub mod dns;
pub mod edge;
pub mod flood;
pub mod frames;
pub mod http2;
pub mod issuer;
pub mod link;
pub mod namespace;
pub mod nginx;
pub mod origin;
pub mod packet;
pub mod peer;
pub mod postfix;
pub mod process;
pub mod redis;
pub mod registry;
pub mod site;
pub mod tls;
pub mod tpm;
pub mod vendor;
