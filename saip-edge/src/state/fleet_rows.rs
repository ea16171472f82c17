//! This node's copies of the fleet's rows of rules, tombstones included, and how far it has read the fleet's log.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use rusqlite::{OptionalExtension, params};

use super::Store;
use crate::fleet::{Cursor, Versioned};

impl Store {
    pub fn fleet_cursor(&self) -> Result<Cursor> {
        self.with_database(|database| {
            let read = database.query_row("SELECT epoch, place, mark FROM fleet", [], |row| {
                Ok(Cursor { epoch: row.get(0)?, place: row.get::<_, i64>(1)?.cast_unsigned(), mark: row.get(2)? })
            });
            Ok(read.optional()?.unwrap_or_default())
        })
    }

    pub fn fleet_row(&self, name: &str) -> Result<Option<Versioned>> {
        self.with_database(|database| {
            let mut query = database.prepare_cached("SELECT value FROM fleet_rows WHERE name = ?")?;
            query.query_row([name], |row| row.get(0)).optional()?.map(|value| read(name, value)).transpose()
        })
    }

    pub fn fleet_rows(&self) -> Result<BTreeMap<String, Versioned>> {
        self.with_database(|database| {
            let mut query = database.prepare("SELECT name, value FROM fleet_rows")?;
            let rows = query.query_and_then([], |row| {
                let name: String = row.get(0)?;
                read(&name, row.get(1)?).map(|value| (name, value))
            })?;
            rows.collect()
        })
    }

    /// Sets or removes some copies and moves the cursor, all or nothing.
    pub fn set_fleet_rows(&self, rows: &[(String, Option<Versioned>)], cursor: Option<&Cursor>) -> Result<()> {
        self.with_database(|database| {
            let transaction = database.transaction()?;
            for (name, row) in rows {
                match row {
                    Some(row) => transaction
                        .prepare_cached("REPLACE INTO fleet_rows VALUES (?, ?)")?
                        .execute([name, &row.text()]),
                    None => transaction.prepare_cached("DELETE FROM fleet_rows WHERE name = ?")?.execute([name]),
                }?;
            }
            if let Some(Cursor { epoch, place, mark }) = cursor {
                transaction
                    .execute("REPLACE INTO fleet VALUES (1, ?, ?, ?)", params![epoch, place.cast_signed(), mark])?;
            }
            Ok(transaction.commit()?)
        })
    }
}

fn read(name: &str, value: String) -> Result<Versioned> {
    Versioned::read(&value).with_context(|| format!("the row {name:?} of fleet_rows is damaged"))
}
