//! Stands between hickory's DNSSEC validator and the resolvers.
//!
//! The validator asks for the keys and delegations of every zone up to the trust anchor, for every name.
//! Caching those answers makes a lookup one query instead of ten. They are validated on each use.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{Stream, stream};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::xfer::DnsHandle;
use hickory_resolver::proto::op::{DnsRequest, DnsResponse, MessageType, Query};
use hickory_resolver::proto::rr::{Name, RecordType};
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::error::DnsError;
use super::exchange::Signatures;
use super::links;
use super::resolvers::Resolvers;

const MAX_BYTES: u64 = 8 << 20;
/// Short, so that a repaired zone soon validates again.
const MAX_TTL: u32 = 30;

type Reply = Result<DnsResponse, DnsError>;

pub struct ChainCache {
    resolvers: Arc<Resolvers>,
    /// With the time at which each expires.
    replies: Cache<Query, (Reply, Instant), Size>,
}

/// What the validator of one trust anchor may ask. It sees nothing above the anchor, or else an unsigned parent could
/// declare the anchor's zone unsigned too.
#[derive(Clone)]
pub struct Chain {
    pub zone: Name,
    pub cache: Arc<ChainCache>,
}

#[derive(Clone)]
struct Size;

impl Weighter<Query, (Reply, Instant)> for Size {
    /// An estimate: a parsed record takes some hundreds of bytes beside its data.
    fn weight(&self, _: &Query, (reply, _): &(Reply, Instant)) -> u64 {
        let size = |response: &DnsResponse| 2 * response.as_buffer().len() + 300 * response.all_sections().count();
        500 + reply.as_ref().map_or(0, size) as u64
    }
}

impl ChainCache {
    pub fn new(resolvers: Arc<Resolvers>) -> Self {
        Self { resolvers, replies: Cache::with_weighter(2048, MAX_BYTES, Size) }
    }

    /// Those who ask at the same time share one query. A failure serves only them.
    pub async fn ask(&self, query: &Query) -> Reply {
        self.replies.remove_if(query, |(_, expiry)| *expiry <= Instant::now());
        let fetch = async {
            let (asked_at, reply) = (Instant::now(), self.resolvers.ask(query, Signatures::Needed).await);
            let ttl = reply.as_ref().ok().and_then(|response| {
                response.answers.iter().map(|record| record.ttl).chain(response.negative_ttl()).min()
            });
            Ok::<_, Infallible>((reply, asked_at + Duration::from_secs(ttl.unwrap_or(0).min(MAX_TTL).into())))
        };
        let Ok((reply, _)) = self.replies.get_or_insert_async(query, fetch).await;
        reply
    }
}

impl DnsHandle for Chain {
    type Response = Pin<Box<dyn Stream<Item = Result<DnsResponse, NetError>> + Send>>;
    type Runtime = TokioRuntimeProvider;

    /// The validator checks only what comes back from here, so a response that is sent through it comes back as it is.
    fn send(&self, request: DnsRequest) -> Self::Response {
        let (Self { zone, cache }, (message, _)) = (self.clone(), request.into_parts());
        Box::pin(stream::once(async move {
            if message.message_type == MessageType::Response {
                return Ok(DnsResponse::from_message(message)?);
            }
            let is_inside = |query: &&Query| {
                zone.zone_of(&query.name) && (query.query_type, &query.name) != (RecordType::DS, &zone)
            };
            let query = message.queries.first().filter(is_inside).ok_or("that is above the trust anchor")?;
            let response = cache.ask(query).await.map_err(|error| error.to_string())?;
            // The validator would take another zone's keys for this one's, so it gets only what it has asked for.
            let own =
                links::at(&response, &query.name, query.query_type).filter(|link| link.queries == message.queries);
            Ok(DnsResponse::from_message(
                own.unwrap_or_else(|| links::denial(&response, &query.name, query.query_type)),
            )?)
        }))
    }
}
