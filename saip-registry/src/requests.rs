//! Vendors' signed requests to revoke, which are kept so that other registries need not take this one's word.

use std::collections::BTreeSet;

use rusqlite::{Connection, params};
use saip_proto::registry::Envelope;

use crate::database::Queries;
use crate::problem::{Answer, Problem};

/// How many bytes of a page of the feed they may take. Its readers take 1 MiB in all.
const PAGE_ROOM: u32 = 768 << 10;
/// A request counts against its vendor's quota once for each of so many bytes.
const BLOCK: u32 = 1024;

/// Those that go with one page of the feed.
#[derive(Default)]
pub struct Page {
    pub envelopes: Vec<Envelope>,
    rows: BTreeSet<i64>,
    size: u32,
}

impl Page {
    /// False if the page has no room for the request by which the instance is revoked.
    pub fn add_for(&mut self, database: &Connection, id: &str) -> Answer<bool> {
        let row = database.value::<i64>("SELECT request FROM revocations WHERE id = ?", [id])?;
        let Some(row) = row.filter(|row| self.rows.insert(*row)) else { return Ok(true) };
        self.size += database.value::<u32>("SELECT size FROM requests WHERE row = ?", [row])?.unwrap_or_default();
        if self.size > PAGE_ROOM {
            return Ok(false);
        }
        let text = database.value::<String>("SELECT envelope FROM requests WHERE row = ?", [row])?;
        self.envelopes.extend(text.map(|text| serde_json::from_str(&text)).transpose()?);
        Ok(true)
    }
}

/// Gives its row, unless it is too large for a page.
pub fn keep(database: &Connection, request: &Envelope) -> Answer<Option<i64>> {
    let text = serde_json::to_string(request)?;
    // A page is itself the text of a signed message.
    let size = u32::try_from(serde_json::to_string(&text)?.len()).ok().filter(|size| *size <= PAGE_ROOM);
    let Some(size) = size else { return Ok(None) };
    let insert = "INSERT INTO requests VALUES (NULL, ?, ?, ?) RETURNING row";
    Ok(database.value(insert, params![request.key.as_bytes(), size, text])?)
}

/// Counts a kept request against a vendor. False if its quota is used up, which must not stand in a revocation's way.
pub fn charge(database: &Connection, row: i64, domain: &str, most: u32) -> Answer<bool> {
    let size = database.value::<u32>("SELECT size FROM requests WHERE row = ?", [row])?.unwrap_or_default();
    match database.charge("requests", domain, size.div_ceil(BLOCK), most) {
        Err(Problem { status: 429, .. }) => Ok(false),
        charged => charged.map(|()| true),
    }
}

/// Removes a request if nothing rests on it.
pub fn release(database: &Connection, row: i64) -> Answer<()> {
    let delete = "DELETE FROM requests WHERE row = ?1 AND NOT EXISTS (SELECT 1 FROM revocations WHERE request = ?1)
        AND NOT EXISTS (SELECT 1 FROM relayed WHERE request = ?1)";
    Ok(database.change(delete, [row]).map(drop)?)
}
