//! A bounded table that is read and changed in memory, and knows which of its rows have yet to be stored.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::mapref::one::RefMut;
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
    changed: Mutex<Changed>,
}

/// The names of rows.
#[derive(Default)]
struct Changed {
    unwritten: HashSet<Box<str>>,
    /// Those that have been written since a follower was last told. `None` if there is no follower.
    untold: Option<HashSet<Box<str>>>,
}

impl<Row: Clone + Default + PartialEq> Ledger<Row> {
    /// Rows that were stored are all kept, whatever the bounds.
    pub fn new(bounds: Bounds, stored: impl IntoIterator<Item = (Box<str>, Row)>) -> Self {
        let (rows, mut shares) = (DashMap::default(), Shares::new(bounds));
        for (name, row) in stored {
            shares.add(owner(&name), 1);
            rows.insert(name, row);
        }
        Self { len: rows.len().into(), rows, shares: shares.into(), changed: Mutex::default() }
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
        self.changed.lock().unwritten.insert(name.into());
        Ok((result, true))
    }

    /// Sets a row for which another node has found room, whatever the bounds are here.
    pub fn set(&self, name: &str, row: Row) {
        let mut held = self.entry(name);
        if *held != row {
            *held = row;
            self.changed.lock().unwritten.insert(name.into());
        }
    }

    /// Takes a row as another process has stored it, unless it has a change here that has yet to be stored.
    pub fn mirror(&self, name: &str, row: Option<Row>) {
        let is_stored = || !self.changed.lock().unwritten.contains(name);
        match row.map(|row| (self.entry(name), row)) {
            Some((mut held, row)) if is_stored() => *held = row,
            Some(_) => {}
            None => drop(self.remove(name, |_| is_stored())),
        }
    }

    pub fn remove_if(&self, name: &str, is_unwanted: impl FnOnce(&Row) -> bool) {
        if let Some(name) = self.remove(name, is_unwanted) {
            self.changed.lock().unwritten.insert(name);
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
        let Changed { unwritten, untold } = &mut *self.changed.lock();
        untold.iter_mut().for_each(|untold| untold.extend(unwritten.iter().cloned()));
        std::mem::take(unwritten)
    }

    pub fn mark_unwritten(&self, names: HashSet<Box<str>>) {
        self.changed.lock().unwritten.extend(names);
    }

    /// For while another process has read the stored rows, and has to hear of later changes.
    pub fn set_followed(&self, is_followed: bool) {
        self.changed.lock().untold = is_followed.then(HashSet::default);
    }

    /// The rows that the follower may not have as they are.
    pub fn take_untold(&self) -> HashSet<Box<str>> {
        let Changed { unwritten, untold } = &mut *self.changed.lock();
        untold.iter_mut().flat_map(HashSet::drain).chain(unwritten.iter().cloned()).collect()
    }

    fn entry(&self, name: &str) -> RefMut<'_, Box<str>, Row> {
        self.rows.entry(name.into()).or_insert_with(|| {
            self.shares.lock().add(owner(name), 1);
            self.len.fetch_add(1, Relaxed);
            Row::default()
        })
    }

    fn remove(&self, name: &str, is_unwanted: impl FnOnce(&Row) -> bool) -> Option<Box<str>> {
        let (name, _) = self.rows.remove_if(name, |_, row| is_unwanted(row))?;
        self.shares.lock().remove(owner(&name), 1);
        self.len.fetch_sub(1, Relaxed);
        Some(name)
    }
}

fn owner(name: &str) -> Owner {
    Owner::domain(name.split(' ').next().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(names: &[&str]) -> HashSet<Box<str>> {
        names.iter().map(|name| (*name).into()).collect()
    }

    #[test]
    fn a_follower_hears_of_rows_that_are_written_and_of_those_that_are_not_yet() {
        let ledger = Ledger::new(Bounds::of(9), [("a stored".into(), 1), ("a removed".into(), 1)]);
        ledger.set_followed(true);
        ledger.remove_if("a removed", |_| true);
        ledger.take_unwritten();
        ledger.set("a unwritten", 2);
        assert_eq!(ledger.take_untold(), names(&["a removed", "a unwritten"]));
        assert_eq!(ledger.take_untold(), names(&["a unwritten"]));
    }

    #[test]
    fn a_mirrored_row_is_not_written_back_and_undoes_no_change() {
        let ledger = Ledger::new(Bounds::of(9), [("a old".into(), 1), ("a gone".into(), 1)]);
        ledger.set("a own", 2);
        for (name, row) in [("a old", Some(3)), ("a gone", None), ("a own", Some(3)), ("a own", None)] {
            ledger.mirror(name, row);
        }
        assert_eq!(["a old", "a gone", "a own"].map(|name| ledger.get(name)), [Some(3), None, Some(2)]);
        assert_eq!(ledger.take_unwritten(), names(&["a own"]));
    }
}
