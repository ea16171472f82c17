//! Whom a domain's `_saip` record names. A key or a registry speaks for the domain only while it does.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rusqlite::Connection;
use saip_limits::{Cache, KeyedHash, Owner};
use saip_net::dns::{self, DnsError};
use saip_net::registry::is_among;
use saip_proto::registry::{Action, MAX_BATCH};
use saip_proto::{PublicKey, Record, RecordFlaw};

use crate::database::Queries;
use crate::directory::Instance;
use crate::problem::{Answer, Problem, refuse};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest that a record is relied on, whatever its TTL is.
const MAX_TTL: u64 = 3600;
const MAX_PROOFS: usize = 1 << 16;
/// For the keys and registries of all that are cached.
const MAX_BYTES: usize = 32 << 20;

pub struct Proofs {
    cache: Cache<Arc<Vouched>>,
    hash: KeyedHash,
}

/// What one domain's records name.
pub struct Vouched {
    /// With the last Unix second of each.
    keys: Vec<(PublicKey, u64)>,
    registries: Vec<String>,
    /// Why a record cannot be used.
    flaw: Option<String>,
    fresh_until: Instant,
}

impl Vouched {
    pub fn names_key(&self, key: PublicKey) -> bool {
        self.keys.iter().any(|(named, end)| *named == key && saip_net::now() <= *end)
    }

    pub fn names_registry(&self, url: &str) -> bool {
        !self.registries.is_empty() && is_among(url, &self.registries)
    }

    fn bytes(&self) -> usize {
        let texts = self.registries.iter().chain(&self.flaw).map(|text| size_of::<String>() + text.len());
        (size_of_val(&*self.keys) + texts.sum::<usize>()).max(MAX_BYTES / MAX_PROOFS)
    }
}

impl Default for Proofs {
    fn default() -> Self {
        Self { cache: Cache::weighted(MAX_PROOFS, MAX_BYTES, |vouched| vouched.bytes()), hash: KeyedHash::random() }
    }
}

impl Proofs {
    /// Asks DNS, unless the TTL of an earlier answer has yet to run out.
    pub async fn vouched(&self, dns: &dns::Client, domain: &str) -> Answer<Arc<Vouched>> {
        match self.cached(domain) {
            Some(vouched) => Ok(vouched),
            None => self.look_up(dns, domain).await,
        }
    }

    /// Asks DNS. It fails with 403 if the record does not name the key, and with 503 if that is not known.
    pub async fn check_anew(&self, dns: &dns::Client, domain: &str, key: PublicKey) -> Answer<()> {
        let vouched = self.look_up(dns, domain).await?;
        if vouched.names_key(key) {
            return Ok(());
        }
        let cause = vouched.flaw.as_ref().map(|flaw| format!(", since a record cannot be used: {flaw}"));
        let remedy = format!("publish _saip.{domain}. TXT \"v=saip1; re-key={key}\"");
        Err(refuse(403, format!("the domain is not proved{}; {remedy}", cause.unwrap_or_default())))
    }

    async fn check(&self, dns: &dns::Client, domain: &str, key: PublicKey) -> Answer<()> {
        let is_proved = self.cached(domain).is_some_and(|vouched| vouched.names_key(key));
        if is_proved { Ok(()) } else { self.check_anew(dns, domain, key).await }
    }

    fn cached(&self, domain: &str) -> Option<Arc<Vouched>> {
        self.cache.get(self.hash.of(&[domain.as_bytes()])).filter(|vouched| Instant::now() < vouched.fresh_until)
    }

    async fn look_up(&self, dns: &dns::Client, domain: &str) -> Answer<Arc<Vouched>> {
        let (name, asked) = (format!("_saip.{domain}."), Instant::now());
        let answer = tokio::time::timeout(LOOKUP_TIMEOUT, dns.texts(&name)).await.unwrap_or(Err(DnsError::Timeout));
        let (texts, ttl) = answer.map_err(|error| refuse(503, format!("cannot look up {name} just now: {error}")))?;
        let (mut keys, mut registries) = (Vec::new(), Vec::new());
        for record in texts.iter().filter_map(|text| Record::parse(text)?.ok()) {
            let end = record.expires.unwrap_or(u64::MAX);
            keys.extend(record.registrants.iter().chain(&record.keys).map(|key| (*key, end)));
            registries.extend(record.registries);
        }
        let (cache_key, is_empty) = (self.hash.of(&[domain.as_bytes()]), keys.is_empty() && registries.is_empty());
        let flaw = texts.iter().find_map(|text| RecordFlaw::of(text)).map(|flaw| flaw.to_string());
        let fresh_until = asked + Duration::from_secs(MAX_TTL.min(ttl.into()));
        let vouched = Arc::new(Vouched { keys, registries, flaw, fresh_until });
        // Anyone can have any name looked up, and must not push others out with that.
        if is_empty {
            self.cache.remove(cache_key);
        } else {
            self.cache.insert(cache_key, vouched.clone(), || Owner::domain(domain));
        }
        Ok(vouched)
    }

    /// Refuses an action unless each of its domains still vouches for the key.
    pub async fn check_all(
        &self,
        dns: &dns::Client,
        domains: BTreeSet<String>,
        key: PublicKey,
        action: &Action,
    ) -> Answer<()> {
        for domain in domains {
            match self.check(dns, &domain, key).await {
                // A stolen device must be revocable while DNS is down.
                Err(Problem { status: 503, .. }) if matches!(action, Action::Revoke { .. }) => {}
                checked => checked.map_err(|problem| Problem { may_pass_later: true, ..problem })?,
            }
        }
        Ok(())
    }
}

/// The domains for which an action speaks with the key that is registered for them.
pub fn domains_spoken_for(database: &Connection, action: &Action, key: PublicKey) -> Answer<BTreeSet<String>> {
    let of_id = |id: &String| Instance::named(database, id).ok().map(|instance| instance.vendor);
    let named: BTreeSet<_> = match action {
        Action::Enrol { instances } => instances.iter().take(MAX_BATCH).filter_map(|it| of_id(&it.id)).collect(),
        Action::Rotate { instance, .. } => of_id(&instance.id).into_iter().collect(),
        Action::Revoke { ids } => ids.iter().take(MAX_BATCH).filter_map(of_id).collect(),
        Action::Authorize { domain, .. } | Action::Reports { domain } => [domain.clone()].into(),
        _ => BTreeSet::new(),
    };
    let mut own = BTreeSet::new();
    for domain in named {
        if database.has("SELECT 1 FROM vendors WHERE domain = ? AND key = ?", (&domain, key.as_bytes()))? {
            own.insert(domain);
        }
    }
    Ok(own)
}
