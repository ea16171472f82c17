//! A bounded table that is read and changed in memory, and knows which of its rows have yet to be stored.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::owner::registered_domain;

/// A row's name is a vendor and more words, with spaces between them. No row is ever pushed out.
pub struct Ledger<Row> {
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

impl<Row: Clone + Default + PartialEq> Ledger<Row> {
    /// Rows that were stored are all kept, whatever the bounds.
    pub fn new(bounds: Bounds, stored: impl IntoIterator<Item = (Box<str>, Row)>) -> Self {
        let (rows, len, len_by_domain, unwritten) = Default::default();
        let ledger = Self { bounds, rows, len, len_by_domain, unwritten };
        for (name, row) in stored {
            *ledger.len_by_domain.lock().entry(domain(&name).into()).or_default() += 1;
            ledger.rows.insert(name, row);
        }
        ledger.len.store(ledger.rows.len(), Relaxed);
        ledger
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

    pub fn take_unwritten(&self) -> HashSet<Box<str>> {
        std::mem::take(&mut self.unwritten.lock())
    }

    pub fn mark_unwritten(&self, names: HashSet<Box<str>>) {
        self.unwritten.lock().extend(names);
    }
}

fn domain(name: &str) -> &str {
    registered_domain(name.split(' ').next().unwrap_or_default())
}
