//! What a protocol has to provide.

use futures_util::future::LocalBoxFuture;
use http::{HeaderMap, HeaderName, header};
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
    /// If that header is `Authorization`, the authentication scheme that its value must begin with.
    pub(crate) scheme: Option<&'static str>,
    /// Adds the request's claims, if it has any. The error says why one is malformed.
    pub(crate) read: for<'a> fn(&Request<'a>, &'a Settings, &mut ClaimList<'a>) -> Result<(), String>,
    /// The identities that a client which has none can be challenged to prove.
    pub(crate) offers: for<'a> fn(&'a Settings) -> Vec<&'a dyn Offer>,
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

/// An identity of Class 2 that a client can take by answering a challenge.
pub(crate) trait Offer {
    fn name(&self, settings: &Settings) -> Name;

    /// As for a [`Claim`].
    fn aliases(&self, name: &Name) -> Vec<Pattern>;

    /// One challenge for `WWW-Authenticate`, or `None` if no answer could be checked just now.
    fn challenge<'a>(&'a self, check: &'a Check<'a>) -> LocalBoxFuture<'a, Option<String>>;
}

impl Protocol {
    /// Whether a request that has its first header may be using it.
    pub(crate) fn has_scheme_in(&self, headers: &HeaderMap) -> bool {
        self.scheme.is_none_or(|scheme| credentials(headers, scheme).next().is_some())
    }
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

/// What follows this authentication scheme in each `Authorization` header that has it.
pub(crate) fn credentials<'a>(headers: &'a HeaderMap, scheme: &'static str) -> impl Iterator<Item = &'a [u8]> {
    headers.get_all(header::AUTHORIZATION).into_iter().filter_map(move |value| {
        let (sent, rest) = value.as_bytes().split_at_checked(scheme.len())?;
        rest.strip_prefix(b" ").filter(|_| sent.eq_ignore_ascii_case(scheme.as_bytes()))
    })
}
