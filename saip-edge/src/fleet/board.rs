//! Notes that every node keeps a copy of, and that only ever grow, so that no two copies can be in conflict.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;
use futures_util::{StreamExt, TryStreamExt, stream};
use saip_limits::Ledger;
use saip_limits::clock::Now;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::link::{Down, Link};
use super::swap::swap_until_held;
use super::table::{Changes, Cursor, ROWS_AT_ONCE, Row, Table};

/// This is a stored format.
pub trait Note: Copy + Default + PartialEq + Serialize + DeserializeOwned {
    /// The name of its table in the store.
    const TABLE: &str;

    /// One that says all that either does.
    fn join(self, other: Self) -> Self;

    /// The Unix time from which nobody needs it.
    fn ends_at(&self) -> u64;

    /// The note as this node keeps it when it is news.
    fn arrived(self, _now: Now) -> Self {
        self
    }
}

pub struct Board<N> {
    link: Rc<Link>,
    table: Table,
    /// This node's copies, which its threads share.
    pub copies: Arc<Ledger<N>>,
    /// How far the log has been read, and over which connection.
    read: RefCell<(Cursor, Option<u64>)>,
}

impl<N: Note> Board<N> {
    pub(super) fn new(link: Rc<Link>, copies: Arc<Ledger<N>>) -> Self {
        Self { table: Table::new(link.clone(), N::TABLE), link, copies, read: RefCell::default() }
    }

    /// Adds to a note in the store. The nodes' copies follow.
    pub async fn post(&self, name: &str, note: N) -> Result<(), Down> {
        let step = |held: Option<N>| ((), held.map_or(note, |held| held.join(note)));
        swap_until_held(None, step, async |expected, new| self.table.put_row(name, new, Some(expected)).await)
            .await
            .map(drop)
    }

    /// Brings the copies up to the store, and the store up to the copies. A `sweep` also clears away what has ended.
    pub async fn reconcile(&self, sweep: bool) -> Result<(), Down> {
        let ((mut cursor, read_over), connection) = (self.read.borrow().clone(), Some(self.link.generation()));
        let (mut held, mut scans) = (HashMap::default(), sweep || read_over != connection);
        loop {
            let changes;
            (changes, cursor) = self.table.changes(&cursor).await?;
            scans |= !matches!(changes, Changes::Rows(_));
            let Changes::Rows(rows) = changes else { break };
            let is_last = rows.len() < Changes::MOST_ROWS;
            held.extend(rows.into_iter().map(|Row { name, value }| (name, value)));
            if is_last {
                break;
            }
        }
        if self.table.has_lost_write() || scans {
            // In case it does not get to the end.
            self.read.borrow_mut().1 = None;
            held.extend(self.copies.select(|_, _| true).into_iter().map(|(name, _)| (name.into(), String::new())));
            held.extend(self.table.all_rows().await?.into_iter().map(|Row { name, value }| (name, value)));
        }
        let settled = stream::iter(&held).map(|(name, value)| self.settle(name, value));
        settled.buffer_unordered(ROWS_AT_ONCE).try_collect::<()>().await?;
        self.read.replace((cursor, connection));
        Ok(())
    }

    async fn settle(&self, name: &str, text: &str) -> Result<(), Down> {
        let (own, held, now) = (self.copies.get(name), serde_json::from_str::<N>(text).ok(), Now::read());
        let Some(note) = own.into_iter().chain(held).reduce(N::join) else { return Ok(()) };
        if note.ends_at() <= now.unix() {
            self.copies.remove_if(name, |_| true);
            return self.table.discard_row(name, text).await;
        }
        if own != Some(note) {
            self.copies.set(name, note.arrived(now));
        }
        if serde_json::to_string(&note).is_ok_and(|own| own == text) {
            return Ok(());
        }
        self.post(name, note).await.map(|()| self.table.await_in_log(name))
    }
}
