//! A bounded table that is read and changed in memory, and knows which of its rows have yet to be stored.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::{DashMap, Entry};
use foldhash::HashSet;
use foldhash::fast::RandomState;
use parking_lot::Mutex;

use crate::owner::Owner;
use crate::shares::{Bounds, Full, Shares};

/// A row's name is a vendor and more words, with spaces between them. No row is ever pushed out.
pub struct Ledger<Row> {
    rows: DashMap<Box<str>, Row, RandomState>,
    /// It is read for each request, so it is not behind the lock.
    len: AtomicUsize,
    shares: Mutex<Shares>,
    unwritten: Mutex<HashSet<Box<str>>>,
}

impl<Row: Clone + Default + PartialEq> Ledger<Row> {
    /// Rows that were stored are all kept, whatever the bounds.
    pub fn new(bounds: Bounds, stored: impl IntoIterator<Item = (Box<str>, Row)>) -> Self {
        let (rows, mut shares) = (DashMap::default(), Shares::new(bounds));
        for (name, row) in stored {
            shares.add(owner(&name), 1);
            rows.insert(name, row);
        }
        Self { len: rows.len().into(), rows, shares: shares.into(), unwritten: Mutex::default() }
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
            self.shares.lock().take(owner(name))?;
            self.len.fetch_add(1, Relaxed);
        }
        // The row stays locked until it is marked, so that whoever reads it can wait for it to be written.
        let _locked = entry.insert(row);
        self.unwritten.lock().insert(name.into());
        Ok((result, true))
    }

    /// Sets a row for which another node has found room, whatever the bounds are here.
    pub fn set(&self, name: &str, row: Row) {
        let mut held = self.rows.entry(name.into()).or_insert_with(|| {
            self.shares.lock().add(owner(name), 1);
            self.len.fetch_add(1, Relaxed);
            Row::default()
        });
        if *held != row {
            *held = row;
            self.unwritten.lock().insert(name.into());
        }
    }

    pub fn remove_if(&self, name: &str, is_unwanted: impl FnOnce(&Row) -> bool) {
        if let Some((name, _)) = self.rows.remove_if(name, |_, row| is_unwanted(row)) {
            self.shares.lock().remove(owner(&name), 1);
            self.len.fetch_sub(1, Relaxed);
            self.unwritten.lock().insert(name);
        }
    }

    pub fn has_room_for(&self, name: &str) -> bool {
        self.rows.contains_key(name) || self.shares.lock().admits(owner(name), 1)
    }

    /// How many rows an owner has.
    pub fn held(&self, owner: Owner) -> usize {
        self.shares.lock().held(owner)
    }

    pub fn take_unwritten(&self) -> HashSet<Box<str>> {
        std::mem::take(&mut self.unwritten.lock())
    }

    pub fn mark_unwritten(&self, names: HashSet<Box<str>>) {
        self.unwritten.lock().extend(names);
    }
}

fn owner(name: &str) -> Owner {
    Owner::domain(name.split(' ').next().unwrap_or_default())
}
