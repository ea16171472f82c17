//! A bounded table that is read and changed in memory, and written to the database in groups.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Context, Result};
use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use rusqlite::Connection;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::keyed_hash::registered_domain;

/// A row's name is a vendor and more words, with spaces between them. No row is ever pushed out.
pub struct Ledger<Row> {
    table: &'static str,
    bounds: Bounds,
    rows: DashMap<Box<str>, Row, RandomState>,
    len: AtomicUsize,
    len_by_domain: Mutex<HashMap<Box<str>, usize>>,
    unwritten: Mutex<HashSet<Box<str>>>,
}

#[derive(Clone, Copy)]
pub struct Bounds {
    pub rows: usize,
    pub rows_of_domain: usize,
}

/// There is no room for another row.
#[derive(Debug, PartialEq, Eq)]
pub struct Full;

impl<Row: Clone + Default + PartialEq + Serialize + DeserializeOwned> Ledger<Row> {
    pub(super) fn load(database: &Connection, table: &'static str, bounds: Bounds) -> Result<Self> {
        let (rows, len, len_by_domain, unwritten) = Default::default();
        let ledger = Self { table, bounds, rows, len, len_by_domain, unwritten };
        let mut query = database.prepare(&format!("SELECT name, value FROM {table}"))?;
        for row in query.query_map([], |row| Ok((row.get::<_, Box<str>>(0)?, row.get::<_, String>(1)?)))? {
            let (name, value) = row?;
            let value =
                serde_json::from_str(&value).with_context(|| format!("the row {name:?} of {table} is damaged"))?;
            *ledger.len_by_domain.lock().entry(domain(&name).into()).or_default() += 1;
            ledger.rows.insert(name, value);
        }
        ledger.len.store(ledger.rows.len(), Relaxed);
        Ok(ledger)
    }

    pub fn is_empty(&self) -> bool {
        self.len.load(Relaxed) == 0
    }

    pub fn get(&self, name: &str) -> Option<Row> {
        self.rows.get(name).map(|row| row.clone())
    }

    pub fn select(&self, picks: impl Fn(&str, &Row) -> bool) -> Vec<(Box<str>, Row)> {
        self.rows.iter().filter(|row| picks(row.key(), row)).map(|row| (row.key().clone(), row.clone())).collect()
    }

    /// Changes a row, or a default one. Gives what `change` does, and whether the row is other than it was.
    pub fn change<T>(&self, name: &str, change: impl FnOnce(&mut Row) -> T) -> Result<(T, bool), Full> {
        let entry = self.rows.entry(name.into());
        let before = if let Entry::Occupied(held) = &entry { held.get().clone() } else { Row::default() };
        let mut row = before.clone();
        let result = change(&mut row);
        if row == before {
            return Ok((result, false));
        }
        if matches!(entry, Entry::Vacant(_)) {
            self.make_room(name)?;
        }
        // The row stays locked until it is marked, so that whoever reads it can wait for it to be written.
        let _locked = entry.insert(row);
        self.unwritten.lock().insert(name.into());
        Ok((result, true))
    }

    pub fn remove_if(&self, name: &str, is_unwanted: impl FnOnce(&Row) -> bool) {
        if let Some((name, _)) = self.rows.remove_if(name, |_, row| is_unwanted(row)) {
            let mut lens = self.len_by_domain.lock();
            if let Some(len) = lens.remove(domain(&name)).filter(|len| *len > 1) {
                lens.insert(domain(&name).into(), len - 1);
            }
            self.len.fetch_sub(1, Relaxed);
            self.unwritten.lock().insert(name);
        }
    }

    pub fn has_room_for(&self, name: &str) -> bool {
        let of_domain = || self.len_by_domain.lock().get(domain(name)).copied().unwrap_or_default();
        self.rows.contains_key(name)
            || (self.len.load(Relaxed) < self.bounds.rows && of_domain() < self.bounds.rows_of_domain)
    }

    fn make_room(&self, name: &str) -> Result<(), Full> {
        let mut lens = self.len_by_domain.lock();
        let of_domain = lens.get(domain(name)).copied().unwrap_or_default();
        if self.len.load(Relaxed) >= self.bounds.rows || of_domain >= self.bounds.rows_of_domain {
            return Err(Full);
        }
        lens.insert(domain(name).into(), of_domain + 1);
        self.len.fetch_add(1, Relaxed);
        Ok(())
    }

    pub(super) fn take_unwritten(&self) -> HashSet<Box<str>> {
        std::mem::take(&mut self.unwritten.lock())
    }

    pub(super) fn mark_unwritten(&self, names: HashSet<Box<str>>) {
        self.unwritten.lock().extend(names);
    }

    pub(super) fn write(&self, database: &Connection, names: &HashSet<Box<str>>) -> Result<()> {
        let table = self.table;
        let upsert = format!("INSERT INTO {table} VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2");
        let mut upsert = database.prepare_cached(&upsert)?;
        for name in names {
            match self.get(name) {
                Some(row) => upsert.execute([&**name, &serde_json::to_string(&row)?])?,
                None => database.prepare_cached(&format!("DELETE FROM {table} WHERE name = ?"))?.execute([name])?,
            };
        }
        Ok(())
    }
}

fn domain(name: &str) -> &str {
    registered_domain(name.split(' ').next().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_domain_cannot_fill_a_ledger_and_a_full_one_keeps_its_rows() {
        let database = Connection::open_in_memory().unwrap();
        database.execute_batch("CREATE TABLE counts (name TEXT PRIMARY KEY, value TEXT)").unwrap();
        let load = || Ledger::<u8>::load(&database, "counts", Bounds { rows: 3, rows_of_domain: 2 }).unwrap();
        let count = |ledger: &Ledger<u8>, name| ledger.change(name, |count| *count += 1).is_ok();

        let ledger = load();
        let names = ["a.com x", "sub.a.com x", "other.a.com x", "b.com x", "c.com x", "a.com x"];
        assert_eq!(names.map(|name| count(&ledger, name)), [true, true, false, true, false, true]);
        ledger.remove_if("b.com x", |_| true);
        ledger.write(&database, &ledger.take_unwritten()).unwrap();

        let ledger = load();
        assert_eq!(["a.com x", "b.com x"].map(|name| ledger.get(name)), [Some(2), None]);
        assert_eq!(["a.com y", "c.com x"].map(|name| count(&ledger, name)), [false, true]);
    }
}
