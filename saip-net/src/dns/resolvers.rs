//! Finds a resolver that answers, among those that are configured.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hickory_resolver::proto::op::{DnsResponse, Message, Query};
use hickory_resolver::proto::rr::{Name, RecordType};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout, timeout_at};

use super::error::DnsError;
use super::exchange::{self, Endpoint, Signatures};
use super::resolv_conf;

/// For one question, however many resolvers it is put to.
const QUERY_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a resolver may be silent before the next is asked as well.
const HEAD_START: Duration = Duration::from_millis(300);
/// How long a resolver goes without that once a later one has answered in its place.
const DEMOTION: Duration = Duration::from_secs(30);
/// The C library asks this one if resolv.conf names none.
const LOCAL: Endpoint = Endpoint { address: SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 53), is_tcp_only: false };

pub struct Resolvers {
    /// In the order in which they are asked.
    list: Mutex<Arc<[Resolver]>>,
    follows_system: bool,
    /// Those with a trust anchor, whose keys show whether a resolver passes signatures on.
    signed_zones: Vec<Name>,
}

struct Resolver {
    endpoint: Endpoint,
    passes_signatures: AtomicBool,
    demoted_at: Mutex<Option<Instant>>,
}

impl Resolvers {
    /// The system's, if there are no `addresses`.
    pub fn new(addresses: &[SocketAddr], signed_zones: Vec<Name>) -> Self {
        let list = addresses.iter().map(|&address| Resolver::at(Endpoint { address, is_tcp_only: false })).collect();
        Self { list: Mutex::new(list), follows_system: addresses.is_empty(), signed_zones }
    }

    /// The first answer that says something about the name, or else the first failure.
    pub async fn ask(&self, query: &Query, signatures: Signatures) -> Result<DnsResponse, DnsError> {
        let (list, deadline) = (self.current(), Instant::now() + QUERY_TIMEOUT);
        let head_start = HEAD_START.min((QUERY_TIMEOUT / 2).div_f64(list.len() as f64));
        let (mut unasked, mut asked, mut failure) = (0..list.len(), FuturesUnordered::new(), None);
        loop {
            let mut until = deadline;
            if let Some(place) = unasked.next() {
                let resolver = &list[place];
                asked.push(async move { (place, self.ask_one(resolver, query, signatures).await) });
                until = Instant::now() + if resolver.is_demoted() { Duration::ZERO } else { head_start };
            }
            match timeout_at(until, asked.next()).await {
                Ok(Some((place, Ok(response)))) => {
                    list[..place].iter().for_each(Resolver::demote);
                    *list[place].demoted_at.lock() = None;
                    return Ok(response);
                }
                Ok(Some((_, Err(error)))) => failure = failure.or(Some(error)),
                Err(_) if until < deadline => {}
                Ok(None) | Err(_) => return Err(failure.unwrap_or(DnsError::Timeout)),
            }
        }
    }

    /// Whether any resolver passes signatures on. It fails if none shows that it does or that it does not.
    pub async fn pass_signatures(&self) -> Result<bool, DnsError> {
        let (list, mut probes, mut result) = (self.current(), FuturesUnordered::new(), Err(DnsError::Timeout));
        for resolver in list.iter() {
            probes.push(timeout(QUERY_TIMEOUT, self.probe(resolver)));
        }
        while let Some(probe) = probes.next().await {
            match probe {
                Ok(Ok(true)) => return Ok(true),
                Ok(other) if result.is_err() => result = other,
                _ => {}
            }
        }
        result
    }

    async fn ask_one(
        &self,
        resolver: &Resolver,
        query: &Query,
        signatures: Signatures,
    ) -> Result<DnsResponse, DnsError> {
        let response = exchange::ask(resolver.endpoint, query, signatures).await?;
        if signatures == Signatures::Needed && !has_signatures(&response) && !self.probe(resolver).await? {
            return Err(DnsError::Failed("the resolver strips DNSSEC records".into()));
        }
        Ok(response)
    }

    /// Whether the resolver passes signatures on. An error in place of a zone's keys leaves that open.
    async fn probe(&self, resolver: &Resolver) -> Result<bool, DnsError> {
        if resolver.passes_signatures.load(Relaxed) {
            return Ok(true);
        }
        let (mut replies, mut result) = (FuturesUnordered::new(), Ok(false));
        for zone in &self.signed_zones {
            let query = Query::query(zone.clone(), RecordType::DNSKEY);
            replies.push(async move { exchange::ask(resolver.endpoint, &query, Signatures::Needed).await });
        }
        while let Some(reply) = replies.next().await {
            match reply {
                Ok(response) if has_signatures(&response) => {
                    resolver.passes_signatures.store(true, Relaxed);
                    return Ok(true);
                }
                Ok(_) => {}
                Err(error) => result = Err(error),
            }
        }
        result
    }

    /// Never empty. Like the C library, it looks at resolv.conf for each question, since DHCP may write that at any time.
    fn current(&self) -> Arc<[Resolver]> {
        let named = self.follows_system.then(resolv_conf::read).flatten();
        let mut list = self.list.lock();
        if let Some(named) = named.or_else(|| list.is_empty().then(Vec::new)) {
            let endpoints = if named.is_empty() { &[LOCAL] } else { &named[..] };
            if !list.iter().map(|resolver| &resolver.endpoint).eq(endpoints) {
                if named.is_empty() {
                    tracing::warn!("{} names no resolver; asking 127.0.0.1 until it does", resolv_conf::PATH);
                }
                *list = endpoints.iter().copied().map(Resolver::at).collect();
            }
        }
        list.clone()
    }
}

impl Resolver {
    fn at(endpoint: Endpoint) -> Self {
        Self { endpoint, passes_signatures: false.into(), demoted_at: Mutex::default() }
    }

    fn is_demoted(&self) -> bool {
        self.demoted_at.lock().is_some_and(|time| time.elapsed() < DEMOTION)
    }

    /// A demotion is not prolonged, so that a resolver that is only further away gets its head start back.
    fn demote(&self) {
        if !self.is_demoted() {
            *self.demoted_at.lock() = Some(Instant::now());
        }
    }
}

pub fn has_signatures(response: &Message) -> bool {
    response.all_sections().any(|record| record.record_type() == RecordType::RRSIG)
}
