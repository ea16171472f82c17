//! Works out which automated agent sent a request.
#![forbid(unsafe_code)]

#[doc(hidden)]
mod batch;
#[doc(hidden)]
mod claim;
#[doc(hidden)]
mod domain;
mod failure;
#[doc(hidden)]
mod identity;
#[doc(hidden)]
mod keys;
#[doc(hidden)]
mod problem;
#[doc(hidden)]
mod replay;
#[doc(hidden)]
mod request;
#[doc(hidden)]
mod steps;
#[doc(hidden)]
mod vendors;

pub use failure::Failure;

/// What the saip-edge daemon needs beyond the public interface. Any release may change it.
#[doc(hidden)]
pub mod internal {
    pub use crate::batch::*;
    pub use crate::domain::is_within;
    pub use crate::failure::Hint;
    pub use crate::identity::*;
    pub use crate::keys::*;
    pub use crate::problem::Problem;
    pub use crate::replay::*;
    pub use crate::request::*;
    pub use crate::vendors::*;

    pub mod claim {
        pub use crate::claim::*;
    }

    pub mod steps {
        pub use crate::steps::*;
    }
}

/// Property tests that are the same on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(0x5a19);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
