//! The one reading of a request's client, host and target.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::net::IpAddr;

use http::{HeaderMap, header};
use saip_limits::clock::Now;
use saip_proto::web_bot_auth::Message;
use saip_proto::{Context, Outcome, PathReadings, Paths};

use super::body::Body;
use super::host::Host;
use super::{forwarded, rfc7239};
use crate::batch::ConnectionReputation;
use crate::domain::is_held_with;
use crate::failure::Failure;

/// An HTTP request as it has arrived.
#[derive(Clone, Copy)]
pub struct Head<'a> {
    pub method: &'a str,
    /// The path and query.
    pub target: &'a str,
    pub headers: &'a HeaderMap,
    pub is_tls: bool,
    pub peer: IpAddr,
}

/// What identifying and deciding go by. Neither goes back to the headers for the client, the host or the path.
pub struct Request<'a> {
    pub headers: &'a HeaderMap,
    /// As the client sent it, which is what a signature covers.
    pub context: Context<'a>,
    pub client: IpAddr,
    /// Whether the client has used HTTPS, to the edge or to a trusted proxy.
    pub is_https: bool,
    pub arrived: Now,
    /// Empty unless the listener sets it.
    pub body: &'a dyn Body,
    /// `None` unless the connection is the client's own.
    pub connection: Option<&'a ConnectionReputation>,
    /// The names in the client's TLS certificate, if that is trusted.
    pub certified: &'a [String],
    pub capacity: Capacity,
    /// The host and port as the client wrote them.
    authority: &'a str,
    host: Option<Host<'a>>,
    /// Those that an origin might go by in place of `host`.
    other_hosts: Vec<Host<'a>>,
    paths: OnceCell<PathReadings>,
    /// If a trusted proxy has rewritten the target, the one of the two that is not in `context`.
    rewritten: Option<Box<(Cow<'a, str>, OnceCell<PathReadings>)>>,
    is_peer_trusted: bool,
}

/// Whom the listener can admit just now.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Capacity {
    None,
    ForVerified,
    ForAll,
}

impl<'a> Request<'a> {
    /// The forwarding headers are believed if the peer `is_trusted`. It fails if a host is not valid.
    pub fn http(head: Head<'a>, is_trusted: impl Fn(IpAddr) -> bool, arrived: Now) -> Result<Self, Failure> {
        let Head { method, target, headers, is_tls, peer } = head;
        let mut request = Self::new(headers, Context::Http { method, target }, peer, arrived);
        request.is_https = is_tls;
        for value in headers.get_all(header::HOST).iter().filter(|value| !value.is_empty()) {
            let host = request.read_host("Host", value.as_bytes())?;
            if let Some(earlier) = request.host.replace(host) {
                request.other_hosts.push(earlier);
            }
        }
        if let Some(host) = Host::in_target(target) {
            request.other_hosts.push(host);
        }
        if !is_trusted(peer) {
            return Ok(request);
        }

        request.client = forwarded::client(headers, peer, is_trusted);
        request.is_https = forwarded::is_https(headers, is_tls);
        request.is_peer_trusted = true;
        request.read_forwarded_hosts()?;
        if let Some(original) = forwarded::original_target(headers).filter(|original| *original != target) {
            request.other_hosts.extend(Host::in_target(&original));
            let other = match original {
                Cow::Borrowed(original) => {
                    request.context = Context::Http { method, target: original };
                    target.into()
                }
                // No signature covers bytes that are not UTF-8, so these matter only to rules.
                escaped => escaped,
            };
            request.rewritten = Some(Box::new((other, OnceCell::new())));
        }
        Ok(request)
    }

    /// A mail session's claim, which is given as a header.
    pub fn smtp(headers: &'a HeaderMap, helo: &'a str, client: IpAddr, arrived: Now) -> Self {
        Self::new(headers, Context::Smtp { helo }, client, arrived)
    }

    /// The `Host` that the upstream gets.
    pub fn host(&self) -> Option<&Host<'a>> {
        self.host.as_ref()
    }

    /// The host and port as the client wrote them. It is empty if there is none.
    pub fn authority(&self) -> &'a str {
        self.authority
    }

    /// Whether an origin might take the request to be for this host. Without a host, it might be for any.
    pub fn may_be_for(&self, pattern: &str) -> bool {
        self.authority.is_empty() || self.host.iter().chain(&self.other_hosts).any(|host| host.matches(pattern))
    }

    /// The path and query as the client sent them. Mail has none.
    pub fn target(&self) -> Option<&'a str> {
        if let Context::Http { target, .. } = self.context { Some(target) } else { None }
    }

    /// The readings of [`Self::target`].
    pub fn paths(&self) -> &PathReadings {
        self.paths.get_or_init(|| PathReadings::of(self.target().unwrap_or_default()))
    }

    /// Whether an origin might take the request to be for one of these paths.
    pub fn may_reach(&self, paths: &Paths) -> bool {
        let rewritten = self
            .rewritten
            .as_deref()
            .into_iter()
            .map(|(target, readings)| readings.get_or_init(|| PathReadings::of(target)));
        self.target().is_some()
            && [self.paths()].into_iter().chain(rewritten).any(|readings| paths.covers_any(readings))
    }

    /// Whether it asks for `/robots.txt`, in the one spelling that no origin can take for another page.
    pub fn is_for_robots_txt(&self) -> bool {
        self.rewritten.is_none()
            && matches!(self.context, Context::Http { method: "GET" | "HEAD", target: "/robots.txt" })
    }

    /// Whether the client has a trusted certificate for a name that the owner of `domain` holds.
    pub(crate) fn is_certified_for(&self, domain: &str) -> bool {
        self.certified.iter().any(|name| is_held_with(name, domain))
    }

    /// Fails unless the listener has at least this much capacity.
    pub fn require(&self, capacity: Capacity) -> Result<(), Failure> {
        if self.capacity >= capacity {
            return Ok(());
        }
        Err(Failure::temporary("too many requests are being answered (limits.requests) or are waiting; try again")
            .unservable())
    }

    pub(crate) fn message(&self) -> Message<'a> {
        let (method, target) =
            if let Context::Http { method, target } = self.context { (method, target) } else { ("", "") };
        Message { method, is_https: self.is_https, host: self.authority, target, headers: self.headers }
    }

    /// The authority with the port from `X-Forwarded-Port`, if it has none of its own and that is not the scheme's.
    /// Some proxies give the port that the client called there, and others the one that they listen on.
    pub(crate) fn authority_with_forwarded_port(&self) -> Option<String> {
        let usual = if self.is_https { 443 } else { 80 };
        let port = self.is_peer_trusted.then(|| forwarded::port(self.headers))?.filter(|port| *port != usual)?;
        (self.authority.ends_with(']') || !self.authority.contains(':')).then(|| format!("{}:{port}", self.authority))
    }

    fn new(headers: &'a HeaderMap, context: Context<'a>, client: IpAddr, arrived: Now) -> Self {
        Self {
            headers,
            context,
            client,
            is_https: false,
            arrived,
            body: &"",
            connection: None,
            certified: &[],
            capacity: Capacity::ForAll,
            authority: "",
            host: None,
            other_hosts: Vec::new(),
            paths: OnceCell::new(),
            rewritten: None,
            is_peer_trusted: false,
        }
    }

    fn read_forwarded_hosts(&mut self) -> Result<(), Failure> {
        for value in forwarded::hosts(self.headers) {
            let host = self.read_host("X-Forwarded-Host", value)?;
            self.other_hosts.extend(Some(host).filter(|host| Some(host) != self.host.as_ref()));
        }
        if !self.headers.contains_key(header::FORWARDED) {
            return Ok(());
        }
        if let Some(value) = forwarded::standard_host(self.headers) {
            self.read_host("the host in Forwarded", value)?;
        }
        // Some origins go by these whoever has written them. More hosts can only bring more rules to bear.
        let possible = rfc7239::possible_hosts(self.headers).filter_map(|host| Host::parse(str::from_utf8(host).ok()?));
        self.other_hosts.extend(possible);
        Ok(())
    }

    /// The last that is read is the one that the client named.
    fn read_host(&mut self, header: &str, value: &'a [u8]) -> Result<Host<'a>, Failure> {
        self.authority = str::from_utf8(value).unwrap_or_default();
        Host::parse(self.authority).ok_or_else(|| {
            Failure::new(Outcome::Malformed, format!("{header} is not a name or an address with an optional port"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(lines: &[(&'static str, &str)]) -> HeaderMap {
        lines.iter().map(|(name, value)| (http::HeaderName::from_static(name), value.parse().unwrap())).collect()
    }

    fn read<'a>(target: &'a str, headers: &'a HeaderMap, is_trusted: bool) -> Result<Request<'a>, Failure> {
        let head = Head { method: "GET", target, headers, is_tls: false, peer: [10, 0, 0, 1].into() };
        Request::http(head, |address| is_trusted && address == head.peer, Now::read())
    }

    #[test]
    fn a_restriction_binds_what_the_client_sent_and_what_the_upstream_gets() {
        let headers = headers(&[
            ("host", "inner.example"),
            ("x-forwarded-host", "first.example, Outer.example:8443"),
            ("x-forwarded-uri", "/outer#"),
        ]);
        let reach = |is_trusted| {
            let request = read("/inner", &headers, is_trusted).unwrap();
            let hosts = ["inner.example", "outer.example", "first.example", "other.example"]
                .map(|host| request.may_be_for(host));
            let paths = ["/inner", "/outer", "/other"].map(|path| request.may_reach(&Paths::parse(path).unwrap()));
            (hosts, paths, request.message().host)
        };
        assert_eq!(reach(true), ([true, true, true, false], [true, true, false], "Outer.example:8443"));
        assert_eq!(reach(false), ([true, false, false, false], [true, false, false], "inner.example"));
    }

    #[test]
    fn only_a_host_that_is_believed_has_to_be_valid() {
        let headers = headers(&[("host", "site.example"), ("x-forwarded-host", "api.site.example:80:80")]);
        assert!(read("/", &headers, false).is_ok());
        assert!(read("/", &headers, true).err().unwrap().detail.starts_with("X-Forwarded-Host is not"));
    }

    #[test]
    fn a_target_is_read_once_and_only_if_a_rule_asks() {
        let headers = HeaderMap::new();
        let request = read("/a/../b", &headers, false).unwrap();
        assert!(request.paths.get().is_none());
        assert!(request.may_reach(&Paths::parse("/b").unwrap()));
        assert!(std::ptr::eq(request.paths.get().unwrap(), request.paths()));
    }
}
