//! Works out which automated agent sent an HTTP request, from its SAIP, ApertoID or Web Bot Auth signature.
//!
//! A [`VerifyLayer`] gives each request of an axum or hyper service a [`Caller`], as an extension. It needs no
//! database, configuration file or privileges.
//!
//! ```no_run
//! use axum::{Extension, Router, routing::get};
//! use saip_verify::{Builder, Caller};
//!
//! async fn greet(Extension(caller): Extension<Caller>) -> String {
//!     format!("Hello, {}.", caller.verified_name().unwrap_or("whoever you are"))
//! }
//!
//! # async fn serve() -> Result<(), Box<dyn std::error::Error>> {
//! let app = Router::new().route("/", get(greet)).layer(Builder::new().build()?);
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
//! axum::serve(listener, app.into_make_service_with_connect_info::<std::net::SocketAddr>()).await?;
//! # Ok(()) }
//! ```
//!
//! The layer refuses nothing. A forgery or a replay reaches the service with no verified name and with a
//! [`Caller::failure`], which can be sent back as it is.
//!
//! The client's address is taken from axum's `ConnectInfo<SocketAddr>`, or from a `SocketAddr` among the request's
//! extensions. Without one, all clients count as one sender, and no agent is confirmed by its address.
#![forbid(unsafe_code)]

#[doc(hidden)]
mod batch;
mod caller;
mod check;
#[doc(hidden)]
mod crawlers;
mod domain;
mod failure;
#[doc(hidden)]
mod identity;
#[doc(hidden)]
mod keys;
mod layer;
mod lobby;
#[doc(hidden)]
mod name;
#[doc(hidden)]
mod offered;
#[doc(hidden)]
mod problem;
#[doc(hidden)]
mod proof;
#[doc(hidden)]
mod protocol;
#[doc(hidden)]
mod protocols;
#[doc(hidden)]
mod replay;
#[doc(hidden)]
mod request;
#[doc(hidden)]
mod resources;
#[doc(hidden)]
mod settings;
#[doc(hidden)]
mod steps;
#[doc(hidden)]
mod vendors;
#[doc(hidden)]
mod verifier;

pub use caller::{Caller, Evidence};
pub use failure::Failure;
pub use layer::{BuildError, Builder, NonceStore, RequestBody, Verify, VerifyLayer};
pub use saip_proto::{Class, Outcome, Pattern};

/// What the saip-edge daemon needs beyond the public interface. Any release may change it.
#[doc(hidden)]
pub mod internal {
    pub use crate::batch::{ConnectionReputation, Reputation, Signed};
    pub use crate::crawlers::{
        CatalogueMode, Confirmer, Crawler, CrawlerClaim, CrawlerSpec, Crawlers, Finding, ListStatus, RangeLists,
        RangeSource,
    };
    pub use crate::failure::Hint;
    pub use crate::identity::Identity;
    pub use crate::keys::{
        Asns, Candidate, Directories, DirectoryConfig, Dns, DnsConfig, Dnssec, FirstUse, FirstUseStore, MAX_KEYS,
        Pinned, PinnedKey, ProvenIds, ProvenNames, Registries, RegistryConfig, SharedSecret, Source, Stateless,
        confirmed_host,
    };
    pub use crate::name::Name;
    pub use crate::offered::Offered;
    pub use crate::problem::Problem;
    pub use crate::proof::{Findings, Proof, SignedReport, Signer, WrongLetter};
    pub use crate::protocols::PROTOCOLS;
    pub use crate::protocols::privacy_pass::attester::Attester;
    pub use crate::protocols::saip::{MAX_REPORT_AGE, SAIP, SELF_REPORT};
    pub use crate::replay::{
        Advanced, Holder, LateNonce, NonceRecorder, NonceVerdict, Nonces, ReplayError, SequenceState, SharedNonce,
        SharedStore, Stamp, Step, StoreAnswer, Successor, takes_no_writes,
    };
    pub use crate::request::{
        Body, Capacity, Digests, Head, Host, Request, original_target, read_address, target_text,
    };
    pub use crate::resources::{Recent, Resources};
    pub use crate::settings::{Settings, WebBotAuth, Windows};
    pub use crate::vendors::Vendors;
    pub use crate::verifier::{Claims, Verifier};

    pub mod steps {
        pub use crate::steps::{MISTAKE, SIGNED_AT, Step, note, record};
    }
}

/// Property tests that are the same on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(0x5a19);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
