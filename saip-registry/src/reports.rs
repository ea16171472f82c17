//! What enrolled edges say of instances.

use rusqlite::params;
use saip_limits::registered_domain;
use saip_proto::registry::Blob;
use saip_proto::{AgentId, Penalty, PublicKey};
use serde_json::{Value, json};

use crate::call::Call;
use crate::database::{DAY, Queries, now};
use crate::directory::Instance;
use crate::problem::{Answer, refuse};

const MAX_OF_EDGE: usize = 20_000;

impl Call<'_> {
    pub fn enrol_edge(&self, edge: &PublicKey, is_allowed: bool) -> Answer<String> {
        self.require_operator()?;
        self.database.change(
            if is_allowed { "REPLACE INTO edges VALUES (?)" } else { "DELETE FROM edges WHERE key = ?" },
            [edge.as_bytes()],
        )?;
        Ok(format!("{edge} may {}report", if is_allowed { "" } else { "not " }))
    }

    /// A violation comes with the edge's own `penalty`, and an anomaly with none.
    pub fn report(&self, id: &str, finding: &str, penalty: Option<&str>) -> Answer<String> {
        let (database, edge, now) = (self.database, self.signer.as_bytes(), now());
        if !database.has("SELECT 1 FROM edges WHERE key = ?", [edge])? {
            return Err(refuse(403, format!("the operator has not enrolled the edge {}", self.signer)));
        }
        if [finding].iter().chain(&penalty).any(|word| AgentId::parse(word).is_err()) {
            return Err(refuse(400, "a finding and a penalty are each one word, of a-z, 0-9, `_` and `-`"));
        }
        let instance = Instance::named(database, id)?;
        if !database.has("SELECT 1 FROM vendors WHERE domain = ?", [&instance.vendor])? {
            return Err(refuse(404, "the instance's vendor is not registered here"));
        }
        let before: Option<i64> = database.value(
            "SELECT ts FROM reports WHERE id = ? AND edge = ? AND finding = ?",
            params![instance.id, edge, finding],
        )?;
        let upsert = "INSERT INTO reports VALUES (?, ?, ?, ?, ?, 1, ?, ?) ON CONFLICT DO UPDATE SET count = count + 1, penalty = ?5, ts = ?6";
        let owner = registered_domain(&instance.vendor);
        database.change(upsert, params![instance.id, edge, finding, instance.vendor, penalty, now, owner])?;
        if before.is_none() {
            self.make_room_among_reports()?;
        }
        if before.is_none_or(|before| before / DAY < now / DAY) {
            self.notify(
                &instance,
                json!({ "event": "reported", "edge": self.signer, "finding": finding, "penalty": penalty }),
            )?;
        }

        let accusers =
            "SELECT count(DISTINCT edge) FROM reports JOIN edges ON edge = key WHERE id = ? AND penalty = ? AND ts > ?";
        let count = database.value(accusers, params![instance.id, Penalty::Revoke.as_str(), now - 7 * DAY])?;
        if self.registry.settings.revoke_quorum.is_some_and(|quorum| count >= Some(quorum))
            && instance.revoke(database, None)?
        {
            tracing::warn!(id = instance.id, edges = count, "an instance is revoked on the word of several edges");
            self.notify(&instance, json!({ "event": "revoked", "edges": count }))?;
        }
        Ok("noted".into())
    }

    /// The vendor with the most loses its oldest, and last of all one that counts towards a quorum.
    fn make_room_among_reports(&self) -> Answer<()> {
        let edge = [self.signer.as_bytes()];
        if self.database.count("SELECT count(*) FROM reports WHERE edge = ?", edge)? > MAX_OF_EDGE {
            let evict = "DELETE FROM reports WHERE (id, edge, finding) = (
                SELECT id, edge, finding FROM reports WHERE edge = ?1
                AND owner = (SELECT owner FROM reports WHERE edge = ?1 GROUP BY owner ORDER BY count(*) DESC LIMIT 1)
                ORDER BY penalty IS 'revoke', ts LIMIT 1)";
            self.database.change(evict, edge)?;
        }
        Ok(())
    }

    /// The latest thousand.
    pub fn reports(&self, domain: &str) -> Answer<Value> {
        self.require_vendor(domain)?;
        let mut query = self.database.prepare_cached(
            "SELECT id, edge, finding, penalty, count, ts FROM reports WHERE domain = ? ORDER BY ts DESC LIMIT 1000",
        )?;
        let rows = query.query_map([domain], |row| {
            let (id, edge, finding, penalty, count, ts): (String, Vec<u8>, String, Option<String>, i64, i64) = row.try_into()?;
            Ok(json!({ "id": id, "edge": Blob(edge), "finding": finding, "penalty": penalty, "count": count, "ts": ts }))
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }
}
