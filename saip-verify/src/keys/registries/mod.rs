//! The registries of the configuration: their lookups, cached, and reports to them.

mod cached;
mod proven;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use cached::{Cached, Entry};
use foldhash::HashMap;
use parking_lot::Mutex;
pub use proven::ProvenIds;
use saip_limits::clock::{SECOND, monotonic};
use saip_limits::{Bounds, Cache, KeyedHash, LogLimiter, Owner, Ticket, WorkQueue};
use saip_net::registry::{Refused, Registry, host, is_among};
use saip_net::web::{self, Certificates};
use saip_proto::registry::{Action, Envelope, MAX_TTL, MIN_TTL};
use saip_proto::{AgentId, Algorithm, Outcome, PrivateKey, PublicKey, RecordName, Secret, Subject};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::queue::LookupQueue;
use super::{Dns, Found, NoKey, Search, SharedSecret, Source};
use crate::batch::Reputation;
use crate::domain::matches_pattern;
use crate::steps;

/// Those that a verified request has needed have a cache to themselves.
const PROVEN_IDS: usize = 1 << 20;
const UNPROVEN_IDS: usize = 1 << 15;
const PATIENCE: Duration = Duration::from_secs(3);
/// The same finding about an instance is reported once in this time.
const REPORT_PERIOD: u64 = 60 * SECOND;
/// One vendor's reports never take all the places, since one that is stopped midway may be sent twice.
const REPORTS_AT_ONCE: Bounds = Bounds { total: 16, each: 4 };
const REPORTS_WAITING: Bounds = Bounds { total: 1024, each: 64 };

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
    /// For each registry, a hash of the settings that its answers depend on.
    salts: Vec<u128>,
    /// For the unproven, and for the proven.
    queues: [LookupQueue; 2],
    proven: Cache<Cached>,
    unproven: Cache<Cached>,
    /// It is held for each change to the caches, so that nothing that a feed has outdated gets into them.
    under_way: Mutex<HashMap<u128, Arrival>>,
    reported: Cache<u64>,
    reporting: WorkQueue,
    failures: LogLimiter,
}

type Arrival = watch::Receiver<Option<Cached>>;

impl RegistryConfig {
    pub fn speaks_for(&self, vendor: &str) -> bool {
        self.vendors.is_empty() || self.vendors.iter().any(|ours| matches_pattern(vendor, ours))
    }
}

impl Registries {
    /// Two that have the same hash can pass ids from one to the other.
    pub fn new(configs: &[RegistryConfig], runtime: Handle, hash: KeyedHash) -> Self {
        let salt = |(place, config): (usize, &RegistryConfig)| {
            let own_key = config.own_key.as_ref().map(|key| *key.public_key().as_bytes()).unwrap_or_default();
            hash.of(&[&place.to_le_bytes(), config.url.as_bytes(), config.key.as_bytes(), &own_key])
        };
        let connect = |config: &RegistryConfig| {
            (config.clone(), Registry { url: config.url.clone(), key: config.key, http: web::client(&config.roots) })
        };
        Self(Arc::new(Inner {
            all: configs.iter().map(connect).collect(),
            runtime,
            hash,
            salts: configs.iter().enumerate().map(salt).collect(),
            queues: Default::default(),
            proven: Cache::new(PROVEN_IDS),
            unproven: Cache::new(UNPROVEN_IDS),
            under_way: Mutex::default(),
            reported: Cache::new(4096),
            reporting: WorkQueue::new(REPORTS_AT_ONCE, REPORTS_WAITING),
            failures: LogLimiter::default(),
        }))
    }

    pub fn all(&self) -> &[(RegistryConfig, Registry)] {
        &self.0.all
    }

    pub fn proven_ids(&self) -> ProvenIds {
        ProvenIds::of(&self.0.proven)
    }

    /// For a cache that is still empty. The feeds have to be read from no later than where they were when `ids` was made.
    pub fn adopt(&self, ids: ProvenIds) {
        ids.put_in(&self.0.proven);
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
        let key = self.key(place, &subject.to_string());
        if self.0.unproven.contains(key) {
            let _changing = self.0.under_way.lock();
            if let Some(cached) = self.0.unproven.remove(key) {
                self.0.proven.insert(key, cached, || Owner::domain(subject.vendor));
            }
        }
    }

    pub fn forget(&self, id: &str) {
        let mut under_way = self.0.under_way.lock();
        for key in (0..self.all().len()).map(|place| self.key(place, id)) {
            under_way.remove(&key);
            self.0.unproven.remove(key);
            self.0.proven.remove(key);
        }
    }

    /// A violation has the `penalty` that this edge has given, and an anomaly has none. No request waits for this.
    pub fn report(&self, subject: Subject<'_>, finding: &str, penalty: Option<&str>) {
        for (place, (config, _)) in
            self.all().iter().enumerate().filter(|(_, (config, _))| config.reports && config.speaks_for(subject.vendor))
        {
            let (id, now) = (subject.to_string(), monotonic());
            let key = self.key(place, &format!("{id} {finding} {penalty:?}"));
            if self.0.reported.get(key).is_some_and(|at| now < at + REPORT_PERIOD) {
                continue;
            }
            let owner = Owner::domain(subject.vendor);
            let (Some(own_key), Ok(ticket)) = (config.own_key.clone(), self.0.reporting.enter(owner)) else { continue };
            self.0.reported.insert(key, now, || owner);
            let action = match penalty {
                Some(penalty) => Action::Violation { id, violation: finding.into(), penalty: penalty.into() },
                None => Action::Anomaly { id, anomaly: finding.into() },
            };
            let shared = self.0.clone();
            self.0.runtime.spawn(async move {
                let (registry, sign) = (&shared.all[place].1, |request: &_| Ok(Envelope::sign(request, &own_key)));
                let sent = ticket.run(|| registry.post::<serde_json::Value>(action.clone(), sign)).await;
                // A 404 is for a vendor that is not registered there.
                if let Ok(Err(error)) = sent
                    && !is_refused(&error, &[404])
                    && shared.failures.admits()
                {
                    tracing::warn!(cause = format!("{error:#}"), "cannot report to a registry");
                }
            });
        }
    }

    async fn entry(&self, place: usize, id: &str, search: Search<'_>) -> Result<Entry, NoKey> {
        let (key, now) = (self.key(place, id), monotonic());
        let proven = self.0.proven.get(key);
        let is_proven = proven.is_some();
        if let Some(cached) = proven.or_else(|| self.0.unproven.get(key)).filter(|cached| now < cached.expires) {
            return cached.answer;
        }
        // Requests for one id share one lookup.
        let mut arrival = {
            let mut under_way = self.0.under_way.lock();
            if let Some(arrival) = under_way.get(&key) {
                arrival.clone()
            } else {
                let owner = Owner::domain(search.subject.vendor);
                let reputation = if is_proven { Reputation::Good } else { search.reputation };
                let ticket = self.0.queues[usize::from(is_proven)].enter(owner, reputation, now);
                let ticket = ticket.map_err(|_| self.0.temporary(place, "is being asked too much"))?;
                let (sender, arrival) = watch::channel(None);
                self.0.runtime.spawn(self.0.clone().look_up(key, (place, id.into(), owner), ticket, sender));
                under_way.entry(key).or_insert(arrival).clone()
            }
        };
        let cached = arrival.wait_for(Option::is_some).await.ok().and_then(|cached| cached.clone());
        cached.map_or_else(|| Err(self.0.temporary(place, "has not been asked")), |cached| cached.answer)
    }

    fn key(&self, place: usize, name: &str) -> u128 {
        self.0.hash.of(&[name.as_bytes()]) ^ self.0.salts[place]
    }
}

impl Inner {
    async fn look_up(
        self: Arc<Self>,
        key: u128,
        (place, id, owner): (usize, String, Owner),
        ticket: Ticket,
        waiting: watch::Sender<Option<Cached>>,
    ) {
        let (config, registry) = &self.all[place];
        let asked = tokio::time::timeout(PATIENCE, ticket.run(|| ask(config, registry, &id))).await;
        let asked = asked.context("it is silent").and_then(|ran| ran.ok().context("too many lookups are waiting")?);
        let cached = asked.unwrap_or_else(|error| {
            if self.failures.admits() {
                tracing::warn!(registry = config.url, cause = format!("{error:#}"), "a lookup has failed");
            }
            let answer = Err(self.temporary(place, "gives no answer that can be believed"));
            Cached { answer, expires: monotonic() + SECOND }
        });
        let mut under_way = self.under_way.lock();
        // If a feed has spoken of the id meanwhile, the answer may be the older news.
        if under_way.get(&key).is_some_and(|arrival| arrival.same_channel(&waiting.subscribe())) {
            under_way.remove(&key);
            let cache = if self.proven.contains(key) { &self.proven } else { &self.unproven };
            cache.insert(key, cached.clone(), || owner);
        }
        waiting.send_replace(Some(cached));
    }

    fn temporary(&self, place: usize, cause: &str) -> NoKey {
        NoKey { outcome: Outcome::TempError, cause: format!("the registry {} {cause}", host(&self.all[place].0.url)) }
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
    let mut entry = Entry::of(lookup.keys);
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
