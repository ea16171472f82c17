//! Revocations that a peer passes on. One holds here only if its vendor's DNS names the key that has signed the request
//! for it, or names that peer.
//!
//! Each is stored until DNS has borne it out, so that no vendor's slow or failing DNS holds up a peer's feed.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use rusqlite::{Connection, params};
use saip_limits::{Bounds, registered_domain};
use saip_proto::registry::{Action, Envelope, Event, Feed, Request};
use saip_proto::{AgentId, PublicKey, Subject};
use tokio::time::{sleep, timeout};

use crate::database::{DAY, Queries, now};
use crate::directory::Instance;
use crate::problem::{Answer, Problem};
use crate::proofs::Vouched;
use crate::registry::Registry;
use crate::requests;

/// How many may wait of each peer, and for how many seconds.
const WAITING: Bounds = Bounds::of(1 << 17);
const LIFETIME: i64 = 7 * DAY;
/// The most bytes of requests that wait, for each of those places.
const BYTES_OF_PLACE: usize = 1024;
/// How long a peer's feed waits for the DNS of vendors that have nothing else waiting.
const PATIENCE: Duration = Duration::from_secs(1);
const PERIOD: Duration = Duration::from_millis(500);
const DOMAINS_AT_ONCE: usize = 64;
const ROWS_AT_ONCE: u32 = 1000;

/// A page of a peer's feed, with the signatures of its requests checked.
pub struct Relayed<'a> {
    peer: &'a str,
    /// By the registered domains of their vendors.
    revocations: BTreeMap<&'a str, Vec<(Subject<'a>, Option<usize>)>>,
    requests: &'a [Envelope],
}

/// A revocation that DNS has yet to bear out.
struct Waiting {
    peer: String,
    id: String,
    request: Option<i64>,
    signer: Option<PublicKey>,
    since: i64,
}

impl<'a> Relayed<'a> {
    /// `peer` is its URL.
    pub fn read(peer: &'a str, feed: &'a Feed) -> Self {
        let mut signed = HashMap::new();
        for (place, envelope) in feed.requests.iter().enumerate().take(feed.events.len()) {
            if let Ok(Request { action: Action::Revoke { ids }, .. }) = envelope.open() {
                signed.extend(ids.iter().filter_map(|id| spelling(id)).map(|id| (id, place)));
            }
        }
        let mut revocations = BTreeMap::<_, Vec<_>>::new();
        for (_, event) in &feed.events {
            // A short name may be another vendor's here.
            if let Event::Revoked { id } = event
                && let Ok(subject) = AgentId::parse(id).map(AgentId::subject)
                && subject.domain().is_some()
            {
                let request = signed.get(id).or_else(|| signed.get(&without_vendor(subject))).copied();
                revocations.entry(registered_domain(subject.vendor)).or_default().push((subject, request));
            }
        }
        Self { peer, revocations, requests: &feed.requests }
    }

    /// Has them wait. Gives the vendors whose registered domains had nothing waiting.
    pub fn store(&self, database: &Connection) -> Answer<BTreeSet<String>> {
        let mut prompt = BTreeSet::new();
        let mut free = WAITING.total.saturating_sub(self.weight(database, None)?);
        for (owner, revocations) in &self.revocations {
            let is_prompt = !database.has("SELECT 1 FROM relayed WHERE owner = ?", [owner])?;
            let (mut held, mut rows) = (self.weight(database, Some(owner))?, HashMap::new());
            for (subject, request) in revocations {
                let instance = Instance { id: subject.to_string(), vendor: subject.vendor.into() };
                if instance.is_revoked(database)? && (request.is_none() || instance.revoker(database)?.is_some()) {
                    continue;
                }
                let unkept = request.filter(|place| !rows.contains_key(place));
                let weight = 1 + unkept.map_or(0, |place| self.requests[place].payload.len() / BYTES_OF_PLACE);
                if weight > WAITING.room(held, free) {
                    tracing::warn!(
                        peer = self.peer,
                        owner,
                        "too many revocations of a vendor wait for its DNS; more are dropped"
                    );
                    break;
                }
                (held, free) = (held + weight, free - weight);
                if let Some(place) = unkept {
                    rows.insert(place, requests::keep(database, &self.requests[place])?);
                }
                self.add(database, &instance, request.and_then(|place| rows[&place]))?;
                prompt.extend(is_prompt.then_some(instance.vendor));
            }
        }
        Ok(prompt)
    }

    fn add(&self, database: &Connection, instance: &Instance, request: Option<i64>) -> Answer<()> {
        let Instance { id, vendor } = instance;
        let remove = "DELETE FROM relayed WHERE domain = ? AND peer = ? AND id = ? RETURNING request";
        let earlier = database.value(remove, [vendor, self.peer, id])?;
        let row = params![vendor, self.peer, id, registered_domain(vendor), request, now()];
        database.change("INSERT INTO relayed VALUES (?, ?, ?, ?, ?, ?6, ?6)", row)?;
        earlier.map_or(Ok(()), |row| requests::release(database, row))
    }

    /// How many of the peer's places are taken, in all or by one owner.
    fn weight(&self, database: &Connection, owner: Option<&str>) -> Answer<usize> {
        let rows = format!("relayed WHERE peer = ?1 AND {}", if owner.is_some() { "owner = ?2" } else { "?2 IS NULL" });
        let query = format!(
            "SELECT (SELECT count(*) FROM {rows}) + coalesce(sum(size / {BYTES_OF_PLACE}), 0)
            FROM requests WHERE row IN (SELECT request FROM {rows})"
        );
        Ok(database.count(&query, params![self.peer, owner])?)
    }
}

/// An id as a request has it. A short name means nothing here, so there the key's domain stands for the vendor.
fn spelling(id: &str) -> Option<String> {
    let subject = AgentId::parse(id).ok()?.subject();
    Some(if subject.domain().is_some() { id.into() } else { without_vendor(subject) })
}

fn without_vendor(subject: Subject<'_>) -> String {
    format!("*.{}.{}", subject.kind, subject.instance)
}

/// Settles what it can of these vendors' revocations without a long wait.
pub async fn settle_promptly(registry: &Registry, domains: BTreeSet<String>) {
    let all = stream::iter(domains).for_each_concurrent(DOMAINS_AT_ONCE, |domain| settle(registry, domain));
    // The rest is left to `keep_settling`.
    let _ = timeout(PATIENCE, all).await;
}

/// Tries again what is due, with one vendor of each registered domain at a time, and the lightest first.
pub async fn keep_settling(registry: Arc<Registry>) {
    let due = "SELECT domain FROM relayed WHERE due < ? GROUP BY owner ORDER BY count(*) LIMIT ?";
    loop {
        // A failure of the database has been logged.
        let domains = registry.database.read(|database| Ok(database.column(due, [now(), DOMAINS_AT_ONCE as i64])?));
        stream::iter(domains.unwrap_or_default()).for_each_concurrent(None, |domain| settle(&registry, domain)).await;
        sleep(PERIOD).await;
    }
}

async fn settle(registry: &Registry, domain: String) {
    let vouched = registry.proofs.vouched(&registry.dns, &domain).await.ok();
    while registry
        .database
        .write(|database| settle_some(registry, database, &domain, vouched.as_deref()))
        .unwrap_or(false)
    {
        tokio::task::yield_now().await;
    }
}

/// Says whether more may be due.
fn settle_some(registry: &Registry, database: &Connection, domain: &str, vouched: Option<&Vouched>) -> Answer<bool> {
    let (due, most) = (Waiting::due(database, domain)?, registry.settings.max_instances);
    let (mut charged, mut causes) = (BTreeMap::new(), BTreeSet::new());
    for Waiting { peer, id, request, signer, since } in &due {
        let instance = Instance { id: id.clone(), vendor: domain.into() };
        let is_signed = vouched.zip(*signer).is_some_and(|(vouched, signer)| vouched.names_key(signer));
        if is_signed || vouched.is_some_and(|vouched| vouched.names_registry(peer)) {
            let is_wanted = is_signed && instance.revoker(database)?.is_none();
            let kept = match request.filter(|_| is_wanted).map(|row| (row, charged.entry(row))) {
                Some((_, Entry::Occupied(kept))) => *kept.get(),
                Some((row, Entry::Vacant(kept))) => {
                    *kept.insert(requests::charge(database, row, domain, most)?.then_some(row))
                }
                None => None,
            };
            match instance.charge_revocation(database, most) {
                Err(Problem { status: 429, detail, .. }) => _ = causes.insert((peer, detail)),
                charged => _ = charged.and_then(|_| instance.revoke(database, kept))?,
            }
        } else if !instance.is_revoked(database)? && now() - since < LIFETIME {
            // The wait doubles, up to an hour.
            let postpone = "UPDATE relayed SET due = ? WHERE domain = ? AND peer = ? AND id = ?";
            database.change(postpone, params![now() + (now() - since).clamp(1, 3600), domain, peer, id])?;
            let cause = if vouched.is_some() { "names neither its signer nor the peer" } else { "cannot be read" };
            causes.insert((peer, format!("the vendor's _saip record {cause}")));
            continue;
        }
        database.change("DELETE FROM relayed WHERE domain = ? AND peer = ? AND id = ?", [domain, peer, id])?;
        request.map_or(Ok(()), |row| requests::release(database, row))?;
    }
    for (peer, cause) in causes {
        tracing::warn!(peer, domain, cause, "a revocation that a peer has passed on does not hold here");
    }
    Ok(due.len() == ROWS_AT_ONCE as usize)
}

impl Waiting {
    fn due(database: &Connection, domain: &str) -> rusqlite::Result<Vec<Self>> {
        let query = "SELECT peer, id, request, key, since FROM relayed LEFT JOIN requests ON request = row
            WHERE domain = ? AND due <= ? LIMIT ?";
        let read = |row: &rusqlite::Row<'_>| {
            let (peer, id, request, signer, since) = row.try_into()?;
            Ok(Self { peer, id, request, signer: Option::map(signer, PublicKey::from_bytes), since })
        };
        database.prepare_cached(query)?.query_map(params![domain, now(), ROWS_AT_ONCE], read)?.collect()
    }
}
