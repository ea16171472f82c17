//! Who an SMTP session says it is.

use http::HeaderMap;

use crate::kernel::Generation;
use crate::pipeline::{Admission, Kept};

/// STARTTLS and EHLO clear it.
#[derive(Default)]
pub enum Identity {
    #[default]
    None,
    Admitted(Claim),
    /// With the reply that it was given.
    Refused(String),
}

pub struct Claim {
    pub headers: HeaderMap,
    pub kept: Option<Kept>,
    pub name: String,
    pub admission: Admission,
    /// The `SAIP` line pays for the first message, as long as the rules stay as they were.
    pub paid_under: Option<Generation>,
}
