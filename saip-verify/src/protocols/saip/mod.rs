//! The Signed Agent Identity Protocol, with its letters of intent (ALOI) and delegation (VICDM).

mod attempt;
mod claim;
mod delegation;
mod fields;
mod forward_only;
mod keyless;
mod networks;
mod public_key;
mod search;
mod secret;
mod terms;

pub use claim::PROTOCOL;
pub use fields::{SAIP, SELF_REPORT};
pub use terms::MAX_REPORT_AGE;
