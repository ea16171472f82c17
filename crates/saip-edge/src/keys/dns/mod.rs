//! SAIP records from DNS: cached, merged and bounded.
//!
//! Names that a verified request has needed are *proven*. They have a cache and a share of the
//! lookups to themselves, so that made-up ids cannot push them out or hold them up.

mod chain_cache;
mod client;
mod gate;
mod own_records;

use std::collections::hash_map::Entry as MapEntry;
use std::sync::Arc;
use std::time::Duration;

use client::Client;
pub use client::{DnsConfig, Dnssec};
use foldhash::HashMap;
use gate::{Gate, Ticket};
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use saip_proto::{Record, RecordError};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::{Candidate, MAX_KEYS};
use crate::clock::{SECOND, monotonic};
use crate::keyed_hash::{KeyedHash, registered_domain};
use crate::verify::Standing;

const PROVEN_NAMES: usize = 1 << 21;
const UNPROVEN_NAMES: usize = 1 << 15;
/// The longest that an answer is kept, in seconds, with keys and without.
const MAX_TTL: u32 = 3600;
const MAX_NEGATIVE_TTL: u32 = 300;
/// A failure is kept this long, so that a dead resolver is not asked again by every request.
const FAILURE_TTL: u64 = SECOND;
/// The longest that a request waits for one name, its time in the queue included.
const PATIENCE: Duration = Duration::from_secs(5);

/// The SAIP records at one name.
#[derive(Clone, Debug, Default)]
pub struct Answer {
    pub keys: Arc<[Candidate]>,
    /// What is wrong with a record there that could not be read.
    pub fault: Option<RecordError>,
}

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

/// A cached answer, to be given to [`Dns::prove`] if its request verifies.
pub struct Unproven(u128, Cached);

#[derive(Clone)]
struct Cached {
    result: Result<Answer, DnsError>,
    refresh_at: u64,
    expires_at: u64,
}

#[derive(Clone)]
pub struct Dns(Arc<Shared>);

struct Shared {
    client: Client,
    /// Lookups and DNSSEC checks run here, away from the workers.
    runtime: Handle,
    hash: KeyedHash,
    proven: Cache<u128, Cached>,
    unproven: Cache<u128, Cached>,
    proven_gate: Gate,
    unproven_gate: Gate,
    under_way: Mutex<HashMap<u128, watch::Receiver<Option<Cached>>>>,
}

impl Dns {
    pub fn new(config: &DnsConfig, runtime: Handle) -> anyhow::Result<Self> {
        Ok(Self(Arc::new(Shared {
            client: Client::new(config)?,
            runtime,
            hash: KeyedHash::random(),
            proven: Cache::new(PROVEN_NAMES),
            unproven: Cache::new(UNPROVEN_NAMES),
            proven_gate: Gate::default(),
            unproven_gate: Gate::default(),
            under_way: Mutex::default(),
        })))
    }

    pub fn client(&self) -> &Client {
        &self.0.client
    }

    /// The records at an absolute `name` under `vendor`.
    pub async fn lookup(
        &self,
        name: &str,
        vendor: &str,
        standing: Standing,
    ) -> Result<(Answer, Option<Unproven>), DnsError> {
        let (key, now) = (self.0.hash.of(&[name.as_bytes()]), monotonic());
        let proven = self.0.proven.get(&key);
        let is_proven = proven.is_some();
        let cached = match proven.or_else(|| self.0.unproven.get(&key)).filter(|cached| now < cached.expires_at) {
            Some(cached) => {
                if is_proven && now >= cached.refresh_at {
                    // If this one fails, try again when half of what is left has passed.
                    self.0
                        .proven
                        .insert(key, Cached { refresh_at: next_refresh(now, cached.expires_at), ..cached.clone() });
                    drop(self.start(key, name, vendor, None));
                }
                cached
            }
            None => {
                let mut arrival = self.start(key, name, vendor, (!is_proven).then_some(standing))?;
                arrival
                    .wait_for(Option::is_some)
                    .await
                    .ok()
                    .and_then(|cached| cached.clone())
                    .ok_or(DnsError::Timeout)?
            }
        };
        Ok((cached.result.clone()?, (!is_proven).then_some(Unproven(key, cached))))
    }

    pub fn prove(&self, answers: Vec<Unproven>) {
        for Unproven(key, cached) in answers {
            if !self.0.proven.contains_key(&key) {
                self.0.proven.insert(key, cached);
            }
            self.0.unproven.remove(&key);
        }
    }

    /// Starts a lookup, or joins the one under way. `stranger` is `None` for a proven name.
    fn start(
        &self,
        key: u128,
        name: &str,
        vendor: &str,
        stranger: Option<Standing>,
    ) -> Result<watch::Receiver<Option<Cached>>, DnsError> {
        let mut under_way = self.0.under_way.lock();
        let place = match under_way.entry(key) {
            MapEntry::Occupied(lookup) => return Ok(lookup.get().clone()),
            MapEntry::Vacant(place) => place,
        };
        let gate = if stranger.is_some() { &self.0.unproven_gate } else { &self.0.proven_gate };
        let domain = self.0.hash.of(&[registered_domain(vendor).as_bytes()]);
        let ticket =
            gate.enter(domain as usize, stranger.unwrap_or(Standing::Good), monotonic()).ok_or(DnsError::Busy)?;
        let (sender, receiver) = watch::channel(None);
        self.0.runtime.spawn(self.0.clone().resolve(key, name.into(), ticket, sender));
        Ok(place.insert(receiver).clone())
    }
}

impl Shared {
    async fn resolve(self: Arc<Self>, key: u128, name: String, ticket: Ticket, waiting: watch::Sender<Option<Cached>>) {
        let attempt = tokio::time::timeout(PATIENCE, async {
            let _turn = ticket.turn().await;
            let asked_at = monotonic();
            Box::pin(self.client.txt(&name)).await.map(|(texts, ttl)| Cached::answer(&texts, ttl, asked_at))
        });
        let cached = attempt.await.unwrap_or(Err(DnsError::Timeout)).unwrap_or_else(|error| {
            let expires_at = monotonic() + FAILURE_TTL;
            Cached { result: Err(error), refresh_at: expires_at, expires_at }
        });
        match self.proven.peek(&key) {
            // A failed refresh leaves the answer to serve out its time.
            Some(held) if cached.result.is_err() && held.expires_at > monotonic() => {}
            Some(_) => self.proven.insert(key, cached.clone()),
            None => self.unproven.insert(key, cached.clone()),
        }
        self.under_way.lock().remove(&key);
        waiting.send_replace(Some(cached));
    }
}

impl Cached {
    fn answer(texts: &[Vec<u8>], ttl: u32, asked_at: u64) -> Self {
        let (mut keys, mut fault) = (Vec::new(), None);
        for record in texts.iter().filter_map(|text| Record::parse(text)) {
            match record {
                Ok(record) => keys.extend(record.keys.iter().map(|&key| Candidate { key, expires: record.expires })),
                Err(error) => fault = Some(error),
            }
        }
        // Servers shuffle records. This order is the same every time, with the longest-lived keys first.
        keys.sort_by_key(|candidate| (std::cmp::Reverse(candidate.expires.unwrap_or(u64::MAX)), candidate.key));
        keys.dedup();
        keys.truncate(MAX_KEYS);
        let lifetime = u64::from(ttl.min(if keys.is_empty() { MAX_NEGATIVE_TTL } else { MAX_TTL })) * SECOND;
        let keys = if keys.is_empty() { Arc::default() } else { keys.into() };
        Self {
            result: Ok(Answer { keys, fault }),
            refresh_at: asked_at + lifetime / 4 * 3,
            expires_at: asked_at + lifetime,
        }
    }
}

fn next_refresh(now: u64, expires_at: u64) -> u64 {
    now + ((expires_at - now) / 2).max(SECOND)
}
