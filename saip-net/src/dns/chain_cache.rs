//! Stands between hickory's DNSSEC validator and the resolver.
//!
//! The validator asks for the keys and delegations of every zone up to the root, for every name.
//! Caching those answers makes a lookup one query instead of ten. They are validated on each use.

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{Stream, stream};
use hickory_resolver::net::xfer::{DnsHandle, FirstAnswer};
use hickory_resolver::net::{DnsError, NetError};
use hickory_resolver::proto::op::{DnsRequest, DnsResponse, Query};
use hickory_resolver::proto::rr::RecordType;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

const MAX_BYTES: u64 = 8 << 20;
/// Short, so that a repaired zone soon validates again.
const MAX_TTL: u32 = 30;

type Reply = Result<DnsResponse, NetError>;

#[derive(Clone)]
pub struct ChainCache<H> {
    resolver: H,
    /// With the time at which each expires.
    replies: Arc<Cache<Query, (Reply, Instant), Size>>,
}

#[derive(Clone)]
struct Size;

impl Weighter<Query, (Reply, Instant)> for Size {
    /// An estimate: a parsed record takes some hundreds of bytes beside its data.
    fn weight(&self, _: &Query, (reply, _): &(Reply, Instant)) -> u64 {
        let bytes = match reply {
            Ok(response) => 2 * response.as_buffer().len() + 300 * response.all_sections().count(),
            Err(NetError::Dns(DnsError::NoRecordsFound(none))) => {
                800 * none.authorities.as_deref().unwrap_or_default().len()
            }
            Err(_) => 0,
        };
        500 + bytes as u64
    }
}

impl<H> ChainCache<H> {
    pub fn new(resolver: H) -> Self {
        Self { resolver, replies: Arc::new(Cache::with_weighter(2048, MAX_BYTES, Size)) }
    }
}

impl<H: DnsHandle> DnsHandle for ChainCache<H> {
    type Response = Pin<Box<dyn Stream<Item = Reply> + Send>>;
    type Runtime = H::Runtime;

    fn send(&self, mut request: DnsRequest) -> Self::Response {
        // A validating resolver would turn a bogus answer into a bare SERVFAIL, which names no cause.
        request.metadata.checking_disabled = true;
        let this = self.clone();
        Box::pin(stream::once(async move {
            let asked_directly = [RecordType::TXT, RecordType::PTR, RecordType::A, RecordType::AAAA];
            let query = request.queries.first().filter(|query| !asked_directly.contains(&query.query_type)).cloned();
            let now = Instant::now();
            if let Some((reply, _)) =
                query.as_ref().and_then(|query| this.replies.get(query)).filter(|held| now < held.1)
            {
                return reply;
            }
            let reply = this.resolver.send(request).first_answer().await;
            let ttl = match &reply {
                Ok(response) => response.answers.iter().map(|record| record.ttl).min(),
                Err(NetError::Dns(DnsError::NoRecordsFound(none))) => none.negative_ttl,
                Err(_) => None,
            };
            if let Some((query, ttl)) = query.zip(ttl) {
                this.replies.insert(query, (reply.clone(), now + Duration::from_secs(ttl.min(MAX_TTL).into())));
            }
            reply
        }))
    }
}
