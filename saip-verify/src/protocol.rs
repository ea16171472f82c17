//! What a protocol has to provide.

use futures_util::future::LocalBoxFuture;
use http::{HeaderMap, HeaderName};
use saip_proto::Pattern;

use crate::check::Check;
use crate::failure::Failure;
use crate::name::Name;
use crate::proof::Proof;
use crate::request::Request;
use crate::settings::Settings;

/// One way in which a request can prove who has sent it.
pub struct Protocol {
    /// The value of the `SAIP-Protocol` header.
    pub name: &'static str,
    /// The headers that its claims are made in, in lower case. A request is read only if it has the first.
    pub headers: &'static [&'static str],
    /// Adds the request's claims, if it has any. The error says why one is malformed.
    pub(crate) read: for<'a> fn(&Request<'a>, &mut ClaimList<'a>) -> Result<(), String>,
}

pub(crate) type ClaimList<'a> = Vec<Box<dyn Claim + 'a>>;

/// A well-formed claim to an identity, which has not been checked.
pub(crate) trait Claim {
    fn name(&self, settings: &Settings) -> Name;

    /// Other subjects whose restrictions bind it.
    fn aliases(&self, _name: &Name) -> Vec<Pattern> {
        Vec::new()
    }

    /// The error refuses the request whatever the site's classes allow.
    fn check<'a>(&'a self, check: &'a Check<'a>) -> LocalBoxFuture<'a, Result<Proof, Failure>>;
}

impl std::fmt::Debug for Protocol {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name)
    }
}

/// The value of a header that may be sent once. `noun` is what the error calls it.
pub(crate) fn single_header<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
    noun: &str,
) -> Result<Option<&'a [u8]>, String> {
    let mut values = headers.get_all(name).into_iter();
    match (values.next(), values.next()) {
        (value, None) => Ok(value.map(|value| value.as_bytes())),
        _ => Err(format!("the request has more than one {noun} header")),
    }
}
