//! The database table in which a ledger is stored: a name and a JSON value in each row.

use anyhow::{Context, Result};
use foldhash::HashSet;
use rusqlite::Connection;
use saip_limits::{Bounds, Ledger};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A ledger of any kind of row.
pub trait Stored {
    fn take_unwritten(&self) -> HashSet<Box<str>>;
    fn mark_unwritten(&self, names: HashSet<Box<str>>);
    fn text(&self, name: &str) -> Option<serde_json::Result<String>>;
}

impl<Row: Clone + Default + PartialEq + Serialize> Stored for Ledger<Row> {
    fn take_unwritten(&self) -> HashSet<Box<str>> {
        self.take_unwritten()
    }

    fn mark_unwritten(&self, names: HashSet<Box<str>>) {
        self.mark_unwritten(names);
    }

    fn text(&self, name: &str) -> Option<serde_json::Result<String>> {
        self.get(name).map(|row| serde_json::to_string(&row))
    }
}

pub fn load<Row>(database: &Connection, table: &str, bounds: Bounds) -> Result<Ledger<Row>>
where
    Row: Clone + Default + PartialEq + DeserializeOwned,
{
    let mut query = database.prepare(&format!("SELECT name, value FROM {table}"))?;
    let rows = query.query_and_then([], |row| {
        let (name, value) = (row.get::<_, Box<str>>(0)?, row.get::<_, String>(1)?);
        let value = serde_json::from_str(&value).with_context(|| format!("the row {name:?} of {table} is damaged"))?;
        anyhow::Ok((name, value))
    })?;
    let mut failure = None;
    let ledger = Ledger::new(bounds, rows.map_while(|row| row.map_err(|error| failure = Some(error)).ok()));
    failure.map_or(Ok(ledger), Err)
}

/// Writes the changes of all these ledgers, each to its table, in one transaction.
pub fn write_all(database: &mut Connection, tables: &[(&str, &dyn Stored)]) -> Result<()> {
    let unwritten = Vec::from_iter(tables.iter().map(|(_, ledger)| ledger.take_unwritten()));
    if unwritten.iter().all(HashSet::is_empty) {
        return Ok(());
    }
    let written = database.transaction().map_err(Into::into).and_then(|transaction| {
        for ((table, ledger), names) in tables.iter().zip(&unwritten) {
            write(&transaction, table, *ledger, names)?;
        }
        Ok(transaction.commit()?)
    });
    if written.is_err() {
        tables.iter().zip(unwritten).for_each(|((_, ledger), names)| ledger.mark_unwritten(names));
    }
    written
}

/// Writes the rows with these names, and deletes those that the ledger no longer has.
fn write(database: &Connection, table: &str, ledger: &dyn Stored, names: &HashSet<Box<str>>) -> Result<()> {
    let upsert = format!("INSERT INTO {table} VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2");
    for name in names {
        match ledger.text(name).transpose()? {
            Some(text) => database.prepare_cached(&upsert)?.execute([&**name, &text])?,
            None => database.prepare_cached(&format!("DELETE FROM {table} WHERE name = ?"))?.execute([name])?,
        };
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_domain_cannot_fill_a_ledger_and_a_full_one_keeps_its_rows() {
        let database = Connection::open_in_memory().unwrap();
        database.execute_batch("CREATE TABLE counts (name TEXT PRIMARY KEY, value TEXT)").unwrap();
        let load = || load::<u8>(&database, "counts", Bounds { total: 3, each: 2 }).unwrap();
        let count = |ledger: &Ledger<u8>, name| ledger.change(name, |count| *count += 1).is_ok();

        let ledger = load();
        let names = ["a.com x", "sub.a.com x", "other.a.com x", "b.com x", "c.com x", "a.com x"];
        assert_eq!(names.map(|name| count(&ledger, name)), [true, true, false, true, false, true]);
        ledger.remove_if("b.com x", |_| true);
        write(&database, "counts", &ledger, &ledger.take_unwritten()).unwrap();

        let ledger = load();
        assert_eq!(["a.com x", "b.com x"].map(|name| ledger.get(name)), [Some(2), None]);
        assert_eq!(["a.com y", "c.com x"].map(|name| count(&ledger, name)), [false, true]);
    }
}
