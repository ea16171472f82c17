//! Why a lookup fails.

use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DnsError {
    #[error("its DNSSEC signatures are bogus")]
    Bogus,
    #[error("its zone is not signed, and this site requires DNSSEC")]
    Unsigned,
    #[error("the resolver did not answer in time")]
    Timeout,
    #[error("too many lookups of new names are under way")]
    Busy,
    #[error("{0}")]
    Failed(Arc<str>),
}
