//! Who an SMTP session says it is.

use http::HeaderMap;
use saip_policy::Admission;
use saip_verify::Caller;

use crate::kernel::Generation;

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
    pub caller: Caller,
    pub admission: Admission,
    /// The `SAIP` line's decision covers the first message, as long as the rules stay as they were.
    pub decided_under: Option<Generation>,
}
