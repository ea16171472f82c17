//! What anyone may read: an instance's keys, and the feed.

use rusqlite::{Connection, params};
use saip_proto::registry::{Event, Feed, Key, Lookup, MIN_TTL};
use saip_proto::{AgentId, PublicKey, Subject};

use crate::database::{Queries, now};
use crate::problem::{Answer, refuse};
use crate::requests;

/// Of the feed.
pub const PLACES_IN_A_SECOND: i64 = 1_000_000;

/// An id as it is stored: with its vendor's domain, if a short name has one here.
pub struct Instance {
    pub id: String,
    pub vendor: String,
}

impl Instance {
    pub fn named(database: &Connection, id: &str) -> Answer<Self> {
        let subject = AgentId::parse(id).map_err(|error| refuse(400, error))?.subject();
        if subject.kind.is_empty() {
            return Err(refuse(400, format!("`{id}` is not of the form VENDOR.TYPE.INSTANCE")));
        }
        let domain = match subject.domain() {
            None => database.value::<String>("SELECT domain FROM names WHERE short = ?", [subject.vendor])?,
            Some(_) => None,
        };
        let vendor = domain.unwrap_or(subject.vendor.into());
        let id = Subject { vendor: &vendor, ..subject }.to_string();
        AgentId::parse(&id).map_err(|error| refuse(400, format!("with its vendor's domain, {error}")))?;
        Ok(Self { id, vendor })
    }

    /// Those that have not expired. `None` if it is not enrolled.
    pub fn keys(&self, database: &Connection) -> Answer<Option<Vec<Key>>> {
        let Some(text) = database.value::<String>("SELECT keys FROM instances WHERE id = ?", [&self.id])? else {
            return Ok(None);
        };
        let mut keys: Vec<Key> = serde_json::from_str(&text)?;
        keys.retain(|key| key.expires.is_none_or(|end| end >= saip_net::now()));
        Ok(Some(keys))
    }

    pub fn has_key(&self, database: &Connection, key: &PublicKey) -> Answer<bool> {
        Ok(self.keys(database)?.unwrap_or_default().iter().any(|listed| listed.key == *key))
    }

    pub fn is_revoked(&self, database: &Connection) -> Answer<bool> {
        Ok(database.has("SELECT 1 FROM revocations WHERE id = ?", [&self.id])?)
    }

    /// For good. `request` is the row of its vendor's request. Says whether that it is revoked is news.
    pub fn revoke(&self, database: &Connection, request: Option<i64>) -> Answer<bool> {
        let is_new = !self.is_revoked(database)?;
        if is_new || request.is_some() {
            database.change("REPLACE INTO revocations VALUES (?, ?)", params![self.id, request])?;
            database.change("DELETE FROM seeds WHERE id = ?", [&self.id])?;
            announce(database, &Event::Revoked { id: self.id.clone() })?;
        }
        Ok(is_new)
    }

    /// Counts a new revocation of an instance that is not enrolled. An enrolled one has been counted, and nothing may
    /// stand in the way of revoking it. Says whether it is enrolled.
    pub fn charge_revocation(&self, database: &Connection, most: u32) -> Answer<bool> {
        let is_enrolled = self.keys(database)?.is_some();
        if !is_enrolled && !self.is_revoked(database)? {
            database.charge("revocations", &self.vendor, 1, most)?;
        }
        Ok(is_enrolled)
    }

    /// The key that has signed the request by which it is revoked, if that is kept.
    pub fn revoker(&self, database: &Connection) -> Answer<Option<PublicKey>> {
        let query = "SELECT key FROM revocations JOIN requests ON request = row WHERE id = ?";
        Ok(database.value(query, [&self.id])?.map(PublicKey::from_bytes))
    }
}

pub fn lookup(database: &Connection, id: &str, ttl: u64) -> Answer<Lookup> {
    let instance = Instance::named(database, id)?;
    let is_revoked = instance.is_revoked(database)?;
    let keys = instance.keys(database)?.filter(|_| !is_revoked).unwrap_or_default();
    let has_seeds = database.has("SELECT 1 FROM seeds WHERE id = ?", [&instance.id])?;
    Ok(Lookup {
        id: id.into(),
        ttl: if keys.is_empty() { MIN_TTL } else { ttl },
        keys,
        is_revoked,
        has_seeds,
        issued: saip_net::now(),
    })
}

pub fn feed(database: &Connection, after: i64, with_requests: bool) -> Answer<Feed> {
    let page: Vec<String> = database
        .column("SELECT json_array(place, json(event)) FROM feed WHERE place > ? ORDER BY place LIMIT 500", [after])?;
    let (mut events, mut requests) = (Vec::new(), requests::Page::default());
    for row in page {
        let (place, event) = serde_json::from_str(&row)?;
        if let Event::Revoked { id } = &event
            && with_requests
            && !requests.add_for(database, id)?
        {
            break;
        }
        events.push((place, event));
    }
    Ok(Feed { after: after.cast_unsigned(), events, requests: requests.envelopes, issued: saip_net::now() })
}

/// An equal event moves to the end. Places follow the clock, so none is used twice after a backup is restored.
pub fn announce(database: &Connection, event: &Event) -> Answer<()> {
    let append = "REPLACE INTO feed VALUES (max(?, coalesce((SELECT max(place) FROM feed), 0) + 1), ?)";
    database.change(append, params![now() * PLACES_IN_A_SECOND, serde_json::to_string(event)?])?;
    Ok(())
}
