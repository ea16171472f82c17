//! The registries of the configuration: their lookups, cached, and reports to them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context, Result};
use quick_cache::sync::Cache;
use saip_limits::clock::{SECOND, monotonic};
use saip_limits::{KeyedHash, LogLimiter, registered_domain};
use saip_net::registry::{Refused, Registry, host, is_among};
use saip_net::web::{self, Certificates};
use saip_proto::registry::{Action, Envelope, MAX_TTL, MIN_TTL};
use saip_proto::{AgentId, Algorithm, Outcome, PrivateKey, PublicKey, Record, RecordName, Secret, Subject};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use super::queue::LookupQueue;
use super::{Candidate, Dns, Found, MAX_KEYS, NoKey, Search, SharedSecret, Source};
use crate::domain::matches_pattern;
use crate::steps;

/// Those that a verified request has needed have a cache to themselves.
const PROVEN_IDS: usize = 1 << 20;
const UNPROVEN_IDS: usize = 1 << 15;
const PATIENCE: Duration = Duration::from_secs(3);
/// The same finding about an instance is reported once in this time.
const REPORT_PERIOD: u64 = 60 * SECOND;

#[derive(Clone, Debug)]
pub struct RegistryConfig {
    pub url: String,
    pub key: PublicKey,
    pub roots: Certificates,
    /// Those that it may speak for. Empty for any.
    pub vendors: Vec<String>,
    /// This edge's or fleet's own, for seeds and reports.
    pub own_key: Option<PrivateKey>,
    pub follows: bool,
    pub reports: bool,
}

#[derive(Clone)]
pub struct Registries(Arc<Inner>);

struct Inner {
    all: Vec<(RegistryConfig, Registry)>,
    runtime: Handle,
    hash: KeyedHash,
    queue: LookupQueue,
    proven: Cache<u128, Cached>,
    unproven: Cache<u128, Cached>,
    /// How many ids the feeds have said to be out of date.
    changes: AtomicU64,
    reported: Cache<u128, u64>,
    reporting: Semaphore,
    failures: LogLimiter,
}

#[derive(Clone)]
struct Cached {
    answer: Result<Entry, NoKey>,
    expires: u64,
}

#[derive(Clone, Default)]
struct Entry {
    keys: Arc<[Candidate]>,
    seed: Option<Arc<SharedSecret>>,
}

impl RegistryConfig {
    pub fn speaks_for(&self, vendor: &str) -> bool {
        self.vendors.is_empty() || self.vendors.iter().any(|ours| matches_pattern(vendor, ours))
    }
}

impl Registries {
    pub fn new(configs: &[RegistryConfig], runtime: Handle) -> Self {
        let connect = |config: &RegistryConfig| {
            (config.clone(), Registry { url: config.url.clone(), key: config.key, http: web::client(&config.roots) })
        };
        let cache = |ids| Cache::with_weighter(0, ids as u64, quick_cache::UnitWeighter);
        Self(Arc::new(Inner {
            all: configs.iter().map(connect).collect(),
            runtime,
            hash: KeyedHash::random(),
            queue: LookupQueue::default(),
            proven: cache(PROVEN_IDS),
            unproven: cache(UNPROVEN_IDS),
            changes: 0.into(),
            reported: Cache::new(4096),
            reporting: Semaphore::new(16),
            failures: LogLimiter::default(),
        }))
    }

    pub fn all(&self) -> &[(RegistryConfig, Registry)] {
        &self.0.all
    }

    /// Whether an instance could come to sign with a seed.
    pub fn give_seeds(&self) -> bool {
        self.all().iter().any(|(config, _)| config.own_key.is_some())
    }

    /// Fills in the keys of the first registry that has some. One that fails sends the search nowhere else.
    pub async fn find(&self, dns: &Dns, search: Search<'_>, found: &mut Found) -> Result<(), NoKey> {
        let (subject, id) = (search.subject, search.subject.to_string());
        let Some(name) =
            RecordName::Vendor.of(subject).filter(|_| !subject.kind.is_empty() && AgentId::parse(&id).is_ok())
        else {
            return Ok(());
        };
        let failed =
            |error| NoKey { outcome: Outcome::TempError, cause: format!("cannot look up {name} just now: {error}") };
        let (record, unproven) = dns.lookup(&name, subject.vendor, search.reputation).await.map_err(failed)?;
        found.unproven.extend(unproven);
        for (place, (config, _)) in self.all().iter().enumerate() {
            if !config.speaks_for(subject.vendor) || !is_among(&config.url, record.registries()) {
                continue;
            }
            let entry = self.entry(place, &id, search).await;
            steps::note("registry", || {
                format!(
                    "{}: {}",
                    config.url,
                    entry.as_ref().map_or_else(|no| no.cause.clone(), |entry| format!("{} keys", entry.keys.len()))
                )
            });
            let Entry { keys, seed } = entry?;
            if !keys.is_empty() {
                (found.keys, found.secrets, found.source) = (keys, Vec::from_iter(seed), Source::Registry(place));
                break;
            }
        }
        Ok(())
    }

    /// For an id whose key has verified a request.
    pub fn prove(&self, place: usize, subject: Subject<'_>) {
        let (key, changes) = (self.key(place, &subject.to_string()), self.0.changes.load(SeqCst));
        if let Some((_, cached)) = self.0.unproven.remove(&key) {
            self.0.proven.insert(key, cached);
            if changes != self.0.changes.load(SeqCst) {
                self.0.proven.remove(&key);
            }
        }
    }

    pub fn forget(&self, id: &str) {
        self.0.changes.fetch_add(1, SeqCst);
        for key in (0..self.all().len()).map(|place| self.key(place, id)) {
            self.0.unproven.remove(&key);
            self.0.proven.remove(&key);
        }
    }

    /// A violation has the `penalty` that this edge has given, and an anomaly has none. No request waits for this.
    pub fn report(&self, subject: Subject<'_>, finding: &str, penalty: Option<&str>) {
        for (place, (config, _)) in
            self.all().iter().enumerate().filter(|(_, (config, _))| config.reports && config.speaks_for(subject.vendor))
        {
            let (id, now) = (subject.to_string(), monotonic());
            let key = self.key(place, &format!("{id} {finding} {penalty:?}"));
            if self.0.reported.get(&key).is_some_and(|at| now < at + REPORT_PERIOD) {
                continue;
            }
            let (Some(own_key), Ok(turn)) = (config.own_key.clone(), self.0.reporting.try_acquire()) else { continue };
            turn.forget();
            self.0.reported.insert(key, now);
            let action = match penalty {
                Some(penalty) => Action::Violation { id, violation: finding.into(), penalty: penalty.into() },
                None => Action::Anomaly { id, anomaly: finding.into() },
            };
            let shared = self.0.clone();
            self.0.runtime.spawn(async move {
                let sent = shared.all[place]
                    .1
                    .post::<serde_json::Value>(action, |request| Ok(Envelope::sign(request, &own_key)))
                    .await;
                // A 404 is for a vendor that is not registered there.
                if let Err(error) = sent
                    && !is_refused(&error, &[404])
                    && shared.failures.admits()
                {
                    tracing::warn!(cause = format!("{error:#}"), "cannot report to a registry");
                }
                shared.reporting.add_permits(1);
            });
        }
    }

    async fn entry(&self, place: usize, id: &str, search: Search<'_>) -> Result<Entry, NoKey> {
        let (key, now) = (self.key(place, id), monotonic());
        let proven = self.0.proven.get(&key);
        let (cache, reputation) = if proven.is_some() {
            (&self.0.proven, crate::batch::Reputation::Good)
        } else {
            (&self.0.unproven, search.reputation)
        };
        match proven.or_else(|| cache.get(&key)) {
            Some(cached) if now < cached.expires => return cached.answer,
            Some(_) => drop(cache.remove_if(&key, |cached| now >= cached.expires)),
            None => {}
        }
        // Requests for one id share one lookup.
        let guard = match cache.get_value_or_guard_async(&key).await {
            Ok(cached) => return cached.answer,
            Err(guard) => guard,
        };
        let temporary = |cause: &str| NoKey {
            outcome: Outcome::TempError,
            cause: format!("the registry {} {cause}", host(&self.all()[place].0.url)),
        };
        let lane = self.0.hash.of(&[registered_domain(search.subject.vendor).as_bytes()]) as usize;
        let ticket = self.0.queue.enter(lane, reputation, now).ok_or_else(|| temporary("is being asked too much"))?;
        let (shared, id, changes) = (self.0.clone(), id.to_owned(), self.0.changes.load(SeqCst));
        let asked = self.0.runtime.spawn(async move {
            let (config, registry) = &shared.all[place];
            let asked = tokio::time::timeout(PATIENCE, async {
                let _turn = ticket.turn().await;
                ask(config, registry, &id).await
            })
            .await
            .context("it is silent")
            .flatten();
            asked
                .inspect_err(|error| {
                    if shared.failures.admits() {
                        tracing::warn!(registry = config.url, cause = format!("{error:#}"), "a lookup has failed");
                    }
                })
                .ok()
        });
        let cached = asked.await.ok().flatten().unwrap_or_else(|| Cached {
            answer: Err(temporary("gives no answer that can be believed")),
            expires: monotonic() + SECOND,
        });
        // If a feed has spoken meanwhile, the answer may be the older news.
        if changes == self.0.changes.load(SeqCst) {
            let _ = guard.insert(cached.clone());
        }
        cached.answer
    }

    fn key(&self, place: usize, name: &str) -> u128 {
        self.0.hash.of(&[&place.to_le_bytes(), name.as_bytes()])
    }
}

async fn ask(config: &RegistryConfig, registry: &Registry, id: &str) -> Result<Cached> {
    let lookup = registry.lookup(id).await?;
    let expires = monotonic() + lookup.ttl.clamp(MIN_TTL, MAX_TTL) * SECOND;
    if lookup.is_revoked {
        return Ok(Cached {
            answer: Err(NoKey { outcome: Outcome::Revoked, cause: "a registry has revoked this instance".into() }),
            expires,
        });
    }
    let keys = lookup.keys.into_iter().take(MAX_KEYS).map(|listed| {
        let terms = listed.version.map(|version| {
            let mut terms = Record::default();
            terms.version = Some(version);
            Arc::new(terms)
        });
        Candidate { key: listed.key, expires: listed.expires, terms }
    });
    let mut entry = Entry { keys: keys.collect(), seed: None };
    if let Some(own_key) = config.own_key.as_ref().filter(|_| lookup.has_seeds) {
        match registry
            .seed(
                |reply_key| Ok(Action::Seed { id: id.into(), reply_key }),
                |request| Ok(Envelope::sign(request, own_key)),
            )
            .await
        {
            Ok((seed, bytes)) => {
                entry.seed = Some(Arc::new(SharedSecret {
                    secret: Secret::from_bytes(&*bytes)?,
                    is_rolling: true,
                    version: None,
                    start: seed.start,
                    needs_ed25519: seed.alg == Algorithm::Ed25519,
                }))
            }
            // Its seeds are for other verifiers.
            Err(error) if is_refused(&error, &[403, 404]) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(Cached { answer: Ok(entry), expires })
}

fn is_refused(error: &anyhow::Error, statuses: &[u16]) -> bool {
    error.downcast_ref::<Refused>().is_some_and(|refused| statuses.contains(&refused.status))
}
