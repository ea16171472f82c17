//! Answers from DNS: cached, merged and bounded.
//!
//! Names that a verified request has needed are *proven*. They have a cache and a share of the
//! lookups to themselves, so that made-up ids cannot push them out or hold them up.

mod answer;
mod cached;
mod proven;
mod reverse;

use std::collections::hash_map::Entry as MapEntry;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

pub use answer::{Answer, names_networks};
use cached::Cached;
use foldhash::HashMap;
use hickory_resolver::proto::rr::RecordType;
use parking_lot::Mutex;
pub use proven::ProvenNames;
pub use reverse::{addresses, confirmed_host};
use saip_limits::clock::{SECOND, monotonic};
use saip_limits::{Cache, KeyedHash, Owner, Ticket};
use saip_net::dns::Client;
pub use saip_net::dns::{DnsConfig, DnsError, Dnssec};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::queue::LookupQueue;
use crate::batch::Reputation;

/// A name with large records counts as several.
const PROVEN_NAMES: usize = 1 << 21;
const UNPROVEN_NAMES: usize = 1 << 15;
/// The number of names whose last early refresh is remembered.
const REFRESHED_NAMES: usize = 1 << 12;
/// A failure is kept this long, so that a dead resolver is not asked again by every request.
const FAILURE_TTL: u64 = SECOND;
/// The longest that a request waits for one name, its time in the queue included.
const PATIENCE: Duration = Duration::from_secs(5);

/// Why a request has a name asked for again before its time. Each reason has a rate of its own, so that a
/// sender who can give one does not use up another.
#[derive(Clone, Copy)]
pub enum RefreshReason {
    /// It has failed, and names a key version that is not known.
    UnknownVersion,
    /// It has verified, and names a key version that is to come.
    ComingVersion,
    /// It has verified, with the hash of another letter.
    OtherLetter,
}

#[derive(Clone, Copy)]
struct Question<'a> {
    /// Absolute.
    name: &'a str,
    kind: RecordType,
    /// The domain or network whose share of the lookups and of the cache it takes.
    owner: &'a str,
}

/// A cached answer, to be given to [`Dns::prove`] if its request verifies.
pub struct Unproven(u128, Owner, Cached);

type Arrival = watch::Receiver<Option<Cached>>;

#[derive(Clone)]
pub struct Dns(Arc<Inner>);

struct Inner {
    client: Mutex<Arc<Client>>,
    /// How often the client has been replaced. It is part of every key, so that no earlier answer is found.
    generation: AtomicU64,
    /// Lookups and DNSSEC checks run here, away from the workers.
    runtime: Handle,
    hash: KeyedHash,
    proven: Cache<Cached>,
    unproven: Cache<Cached>,
    /// When each reason to refresh a name may next be heeded.
    refreshed: Cache<u64>,
    proven_queue: LookupQueue,
    unproven_queue: LookupQueue,
    under_way: Mutex<HashMap<u128, Arrival>>,
}

impl Dns {
    pub fn new(config: &DnsConfig, runtime: Handle) -> Self {
        Self::with_hash(config, runtime, KeyedHash::random())
    }

    /// Two that have the same hash can pass names from one to the other.
    pub fn with_hash(config: &DnsConfig, runtime: Handle, hash: KeyedHash) -> Self {
        let cache = |names| Cache::weighted(names, names, |cached: &Cached| cached.weight as usize);
        Self(Arc::new(Inner {
            client: Mutex::new(Client::new(config).into()),
            generation: AtomicU64::new(0),
            runtime,
            hash,
            proven: cache(PROVEN_NAMES),
            unproven: cache(UNPROVEN_NAMES),
            refreshed: Cache::new(REFRESHED_NAMES),
            proven_queue: LookupQueue::default(),
            unproven_queue: LookupQueue::default(),
            under_way: Mutex::default(),
        }))
    }

    pub fn client(&self) -> Arc<Client> {
        self.0.client.lock().clone()
    }

    /// Every name is asked for again, since the new client may not accept what the old one did.
    pub fn replace_client(&self, client: Arc<Client>) {
        *self.0.client.lock() = client;
        self.0.generation.fetch_add(1, Ordering::Release);
    }

    pub fn proven_names(&self) -> ProvenNames {
        ProvenNames::of(&self.0.proven, self.0.generation.load(Ordering::Acquire))
    }

    /// For a cache that is still empty, and whose client accepts what the other's did.
    pub fn adopt(&self, names: ProvenNames) {
        self.0.generation.store(names.generation, Ordering::Release);
        names.put_in(&self.0.proven);
    }

    /// The SAIP records at an absolute `name` under `vendor`.
    pub async fn lookup(
        &self,
        name: &str,
        vendor: &str,
        reputation: Reputation,
    ) -> Result<(Answer, Option<Unproven>), DnsError> {
        self.ask(Question { name, kind: RecordType::TXT, owner: vendor }, reputation).await
    }

    /// Asks for a name's SAIP records again, unless that was done lately. The result can be awaited or dropped.
    pub fn refresh(
        &self,
        name: &str,
        vendor: &str,
        reason: RefreshReason,
        reputation: Reputation,
    ) -> Option<impl Future + use<>> {
        let (question, now) = (Question { name, kind: RecordType::TXT, owner: vendor }, monotonic());
        let key = self.key(question);
        let under_way = self.0.under_way.lock().get(&key).cloned();
        let mut arrival = match under_way {
            Some(arrival) => arrival,
            None if self.0.refreshed.get(key ^ reason as u128).is_some_and(|next| now < next) => return None,
            None => {
                let pause = if matches!(reason, RefreshReason::ComingVersion) { 60 } else { 5 } * SECOND;
                self.0.refreshed.insert(key ^ reason as u128, now + pause, || question.owner());
                self.start(key, question, (!self.0.proven.contains(key)).then_some(reputation)).ok()?
            }
        };
        Some(async move { arrival.wait_for(Option::is_some).await.is_ok() })
    }

    async fn ask(
        &self,
        question: Question<'_>,
        reputation: Reputation,
    ) -> Result<(Answer, Option<Unproven>), DnsError> {
        let (key, now) = (self.key(question), monotonic());
        let proven = self.0.proven.get(key);
        let is_proven = proven.is_some();
        let cached = match proven.or_else(|| self.0.unproven.get(key)).filter(|cached| now < cached.expires_at) {
            Some(cached) => {
                if is_proven && now >= cached.refresh_at {
                    // If this one fails, try again when half of what is left has passed.
                    let postponed = Cached { refresh_at: next_refresh(now, cached.expires_at), ..cached.clone() };
                    self.0.proven.insert(key, postponed, || question.owner());
                    drop(self.start(key, question, None));
                }
                cached
            }
            None => {
                let mut arrival = self.start(key, question, (!is_proven).then_some(reputation))?;
                arrival
                    .wait_for(Option::is_some)
                    .await
                    .ok()
                    .and_then(|cached| cached.clone())
                    .ok_or(DnsError::Timeout)?
            }
        };
        Ok((cached.result.clone()?, (!is_proven).then(|| Unproven(key, question.owner(), cached))))
    }

    pub fn prove(&self, answers: Vec<Unproven>) {
        for Unproven(key, owner, cached) in answers {
            if !self.0.proven.contains(key) {
                self.0.proven.insert(key, cached, || owner);
            }
            self.0.unproven.remove(key);
        }
    }

    fn key(&self, question: Question<'_>) -> u128 {
        let generation = u128::from(self.0.generation.load(Ordering::Acquire)) << 32;
        self.0.hash.of(&[question.name.as_bytes()]) ^ generation ^ u128::from(u16::from(question.kind))
    }

    /// Starts a lookup, or joins the one under way. `unproven_sender` is `None` for a proven name.
    fn start(
        &self,
        key: u128,
        question: Question<'_>,
        unproven_sender: Option<Reputation>,
    ) -> Result<Arrival, DnsError> {
        let mut under_way = self.0.under_way.lock();
        let place = match under_way.entry(key) {
            MapEntry::Occupied(lookup) => return Ok(lookup.get().clone()),
            MapEntry::Vacant(place) => place,
        };
        let queue = if unproven_sender.is_some() { &self.0.unproven_queue } else { &self.0.proven_queue };
        let (owner, reputation) = (question.owner(), unproven_sender.unwrap_or(Reputation::Good));
        let ticket = queue.enter(owner, reputation, monotonic()).map_err(|_| DnsError::Busy)?;
        let (sender, receiver) = watch::channel(None);
        self.0.runtime.spawn(self.0.clone().resolve(key, (question.name.into(), question.kind, owner), ticket, sender));
        Ok(place.insert(receiver).clone())
    }
}

impl Inner {
    async fn resolve(
        self: Arc<Self>,
        key: u128,
        (name, kind, owner): (String, RecordType, Owner),
        ticket: Ticket,
        waiting: watch::Sender<Option<Cached>>,
    ) {
        let lookup = ticket.run(|| async {
            let (asked_at, client) = (monotonic(), self.client.lock().clone());
            let answer = Box::pin(client.records(&name, kind)).await;
            crate::steps::note("lookup", || match &answer {
                Ok((records, _)) if records.is_empty() => format!("{name} {kind}: no record"),
                Ok((records, _)) => {
                    records.iter().fold(format!("{name} {kind}:"), |text, record| format!("{text}\n{record}"))
                }
                Err(error) => format!("{name} {kind}: {error}"),
            });
            answer.map(|(records, ttl)| Cached::answer(&records, ttl, asked_at))
        });
        let attempt = tokio::time::timeout(PATIENCE, lookup).await;
        let cached =
            attempt.map_or(Err(DnsError::Timeout), |ran| ran.unwrap_or(Err(DnsError::Busy))).unwrap_or_else(|error| {
                let expires_at = monotonic() + FAILURE_TTL;
                Cached { result: Err(error), refresh_at: expires_at, expires_at, weight: 1 }
            });
        let cache = if self.proven.contains(key) { &self.proven } else { &self.unproven };
        // A failed refresh leaves the answer to serve out its time.
        if cached.result.is_ok() || cache.get(key).is_none_or(|held| held.expires_at <= monotonic()) {
            cache.insert(key, cached.clone(), || owner);
        }
        self.under_way.lock().remove(&key);
        waiting.send_replace(Some(cached));
    }
}

impl Question<'_> {
    fn owner(self) -> Owner {
        Owner::domain(self.owner)
    }
}

fn next_refresh(now: u64, expires_at: u64) -> u64 {
    now + ((expires_at - now) / 2).max(SECOND)
}
