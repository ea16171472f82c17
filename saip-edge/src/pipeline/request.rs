//! A request, as any front door describes it.

use std::net::IpAddr;

use futures_util::future::LocalBoxFuture;
use http::{HeaderMap, HeaderName, header};
use saip_proto::Context;
use saip_proto::web_bot_auth::Message;
use saip_verify::internal::ConnectionReputation;

use super::{Ground, Kept, Refusal};

static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub headers: &'a HeaderMap,
    /// As the client sent it.
    pub context: Context<'a>,
    pub site: Site<'a>,
    pub body: &'a dyn Body,
    pub client: IpAddr,
    /// `None` for a trusted proxy's connection, which is not the client's own.
    pub connection: Option<&'a ConnectionReputation>,
    /// The names in the client's TLS certificate, if that is trusted.
    pub certified: &'a [String],
    /// What the same claim proved earlier in its session. It is not checked again.
    pub earlier: Option<&'a Kept>,
    pub room: Room,
}

/// How the request has reached the edge.
#[derive(Clone, Copy, Default)]
pub struct Site<'a> {
    pub is_tls: bool,
    /// Whether its `X-Forwarded-*` headers are a trusted proxy's.
    pub is_forwarded: bool,
    /// The target that the upstream gets.
    pub target: &'a str,
}

/// A body that is read only if a signature covers it.
pub trait Body {
    /// It can be asked more than once.
    fn digests(&self) -> LocalBoxFuture<'_, Result<Digests, Refusal>>;
}

#[derive(Clone, Copy, Debug)]
pub struct Digests {
    pub sha256: [u8; 32],
    /// It may be left out unless the request has a `Content-Digest`.
    pub sha512: Option<[u8; 64]>,
}

/// Whom the front door can take on just now.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Room {
    None,
    ForVerified,
    ForAll,
}

impl<'a> Request<'a> {
    /// One with no body, that has come straight from its client in plaintext.
    pub fn new(headers: &'a HeaderMap, context: Context<'a>, client: IpAddr) -> Self {
        let target = if let Context::Http { target, .. } = context { target } else { "" };
        let site = Site { target, ..Site::default() };
        Self {
            headers,
            context,
            site,
            body: &"",
            client,
            connection: None,
            certified: &[],
            earlier: None,
            room: Room::ForAll,
        }
    }

    pub(super) fn message(&self) -> Message<'a> {
        let (method, target) =
            if let Context::Http { method, target } = self.context { (method, target) } else { ("", "") };
        let is_https =
            self.forwarded(&FORWARDED_PROTO).map_or(self.site.is_tls, |scheme| scheme.eq_ignore_ascii_case("https"));
        Message { method, is_https, host: self.hosts().next().unwrap_or_default(), target, headers: self.headers }
    }

    /// The host that the client named, and the one that the upstream gets.
    pub(super) fn hosts(&self) -> impl Iterator<Item = &'a str> {
        self.forwarded(&FORWARDED_HOST)
            .into_iter()
            .chain(self.headers.get(header::HOST).and_then(|host| host.to_str().ok()))
    }

    fn forwarded(&self, name: &HeaderName) -> Option<&'a str> {
        let line = self.headers.get_all(name).iter().next_back().filter(|_| self.site.is_forwarded)?;
        line.to_str().ok()?.rsplit(',').map(str::trim).find(|item| !item.is_empty())
    }
}

/// A body that is at hand.
impl<T: AsRef<[u8]>> Body for T {
    fn digests(&self) -> LocalBoxFuture<'_, Result<Digests, Refusal>> {
        use sha2::{Digest, Sha256, Sha512};
        Box::pin(std::future::ready(Ok(Digests {
            sha256: Sha256::digest(self).into(),
            sha512: Some(Sha512::digest(self).into()),
        })))
    }
}

impl Room {
    pub(super) fn at_least(self, needed: Self) -> Result<(), Refusal> {
        if self < needed {
            Err(Refusal {
                ground: Ground::Capacity,
                ..Refusal::temporary("too many requests are being answered (limits.requests); try again")
            })
        } else {
            Ok(())
        }
    }
}
