//! The tables of `state.db`, and how each version leads to the next.

use anyhow::{Result, ensure};
use rusqlite::Connection;

/// SQLite's `user_version`.
pub const VERSION: u32 = MIGRATIONS.len() as u32;

/// Each takes a database from one version to the next. They may only add, since a daemon that is being replaced goes on
/// using the tables that it knows.
const MIGRATIONS: [&str; 5] = [
    "
    CREATE TABLE rules (
        id INTEGER PRIMARY KEY,
        vendor TEXT NOT NULL,
        type TEXT NOT NULL,
        instance TEXT NOT NULL,
        action TEXT NOT NULL,
        expires_ms INTEGER
    ) STRICT;
    CREATE TABLE network_rules (network TEXT, action TEXT, expires_ms INTEGER, PRIMARY KEY (network, action)) STRICT;
    CREATE TABLE first_use_keys (subject TEXT PRIMARY KEY, key BLOB NOT NULL) STRICT;
",
    "
    CREATE TABLE instances (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT, WITHOUT ROWID;
    CREATE TABLE scores (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT, WITHOUT ROWID;
    CREATE TABLE fleet (id INTEGER PRIMARY KEY, epoch TEXT NOT NULL) STRICT;
    CREATE TABLE registry_places (key BLOB PRIMARY KEY, place INTEGER NOT NULL) STRICT;
    CREATE TABLE registry_names (short TEXT PRIMARY KEY, domain TEXT NOT NULL) STRICT;
",
    "
    CREATE TABLE selector_rules (
        id INTEGER PRIMARY KEY,
        selector TEXT NOT NULL,
        action TEXT NOT NULL,
        expires_ms INTEGER
    ) STRICT;
",
    "
    CREATE TABLE fleet_rows (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT, WITHOUT ROWID;
    ALTER TABLE fleet ADD COLUMN place INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE fleet ADD COLUMN mark TEXT NOT NULL DEFAULT '';
",
    "
    CREATE TABLE fleet_leads (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT, WITHOUT ROWID;
    CREATE TABLE fleet_members (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT, WITHOUT ROWID;
",
];

/// Fails for a database of a later release.
pub fn version_of(database: &Connection) -> Result<u32> {
    let version: u32 = database.pragma_query_value(None, "user_version", |row| row.get(0))?;
    ensure!(
        version <= VERSION,
        "it has format version {version}, and this saip-edge reads up to {VERSION}; use a later one"
    );
    Ok(version)
}

pub fn migrate(database: &mut Connection) -> Result<()> {
    let version = version_of(database)?;
    if version < VERSION {
        let transaction = database.transaction()?;
        transaction.execute_batch(&MIGRATIONS[version as usize..].concat())?;
        transaction.pragma_update(None, "user_version", VERSION)?;
        transaction.commit()?;
    }
    Ok(())
}
