//! Whether a domain's `_saip` record names a vendor's key. The key speaks for the domain only while it does.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rusqlite::Connection;
use saip_net::dns::{self, DnsError};
use saip_proto::registry::{Action, MAX_BATCH};
use saip_proto::{PublicKey, Record, RecordFlaw};

use crate::database::Queries;
use crate::directory::Instance;
use crate::problem::{Answer, Problem, refuse};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest that a proof is relied on, whatever its record's TTL is.
const MAX_TTL: u64 = 3600;
/// When there are so many, those that have ended are dropped, and if need be all. That costs only lookups.
const MAX_PROOFS: usize = 1 << 16;

/// For each domain, the key that its record has named, and until when that holds.
#[derive(Default)]
pub struct Proofs(Mutex<HashMap<String, (PublicKey, Instant)>>);

impl Proofs {
    /// Asks DNS, unless the TTL of an earlier proof has yet to run out.
    async fn check(&self, dns: &dns::Client, domain: &str, key: PublicKey) -> Answer<()> {
        let is_proved =
            self.0.lock().get(domain).is_some_and(|(known, until)| *known == key && Instant::now() < *until);
        if is_proved { Ok(()) } else { self.look_up(dns, domain, key).await }
    }

    /// It fails with 403 if the record does not name the key, and with 503 if that is not known.
    pub async fn look_up(&self, dns: &dns::Client, domain: &str, key: PublicKey) -> Answer<()> {
        let (name, asked, now) = (format!("_saip.{domain}."), Instant::now(), saip_net::now());
        let answer = tokio::time::timeout(LOOKUP_TIMEOUT, dns.texts(&name)).await.unwrap_or(Err(DnsError::Timeout));
        let (texts, ttl) = answer.map_err(|error| refuse(503, format!("cannot look up {name} just now: {error}")))?;
        let records = texts.iter().filter_map(|text| Record::parse(text)?.ok());
        let naming = records.filter(|record| record.registrants.contains(&key) || record.keys.contains(&key));
        let Some(left) =
            naming.filter_map(|record| record.expires.map_or(Some(MAX_TTL), |end| end.checked_sub(now))).max()
        else {
            let flaw = texts.iter().find_map(|text| RecordFlaw::of(text));
            let cause = flaw.map(|flaw| format!(", since a record cannot be used: {flaw}")).unwrap_or_default();
            let remedy = format!("publish {name} TXT \"v=saip1; re-key={key}\"");
            return Err(refuse(403, format!("the domain is not proved{cause}; {remedy}")));
        };
        let mut proofs = self.0.lock();
        if proofs.len() >= MAX_PROOFS {
            proofs.retain(|_, (_, until)| asked < *until);
            if proofs.len() >= MAX_PROOFS / 2 {
                proofs.clear();
            }
        }
        proofs.insert(domain.into(), (key, asked + Duration::from_secs(left.min(ttl.into()).min(MAX_TTL))));
        Ok(())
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
