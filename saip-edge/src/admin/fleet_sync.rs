//! Reconciles this node's live rules with the fleet's, and keeps its scores equal to the store's.
//!
//! The store only carries rules between nodes. Each node has its own copy of every row, and whichever of the two is
//! behind gets the other's.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use futures_util::{StreamExt, TryStreamExt, stream};
use saip_limits::clock::Now;
use saip_policy::Score;

use super::fleet_apply::RowsInForce;
use super::live_rules::LiveRules;
use crate::fleet::{Changes, Cursor, Down, FleetStore, Gap, ROWS_AT_ONCE, Row, SCORE, Source, Versioned};
use crate::node::Node;
use crate::state::Store;

const PERIOD: Duration = Duration::from_millis(200);
/// In this many periods the whole table is read once, which also clears away what has ended.
const PERIODS_BETWEEN_SWEEPS: u32 = 3000;

pub struct FleetSync {
    pub node: Arc<Node>,
    pub store: Arc<Store>,
    pub rules: Rc<LiveRules>,
    pub fleet: Rc<FleetStore>,
}

#[derive(Default)]
struct Progress {
    cursor: Cursor,
    /// The connection over which it has last read the whole table. A new one may lead to a server that has missed this
    /// node's own last writes.
    scanned_over: Option<u64>,
    /// The last error, which is not logged again.
    fault: String,
}

/// What the store holds, by name. A row that it lacks is the empty text.
type Held = BTreeMap<String, (String, Source)>;

/// A row on which the store and this node agree.
struct Settled {
    row: Row,
    /// Set if this node's copy has to change, or to go.
    new_copy: Option<Option<Versioned>>,
}

impl FleetSync {
    /// Catches up if the store is there, and follows it from then on.
    pub async fn start(self) -> Result<()> {
        let mut progress = Progress { cursor: self.store.fleet_cursor()?, ..Progress::default() };
        self.follow(&mut progress).await;
        tokio::task::spawn_local(async move {
            for round in (1..=PERIODS_BETWEEN_SWEEPS).cycle() {
                tokio::time::sleep(PERIOD).await;
                progress.scanned_over.take_if(|_| round == PERIODS_BETWEEN_SWEEPS);
                self.follow(&mut progress).await;
            }
        });
        Ok(())
    }

    async fn follow(&self, progress: &mut Progress) {
        let _lock = self.rules.lock().await;
        let connection = Some(self.fleet.link.generation());
        match self.catch_up(&progress.cursor, &mut progress.scanned_over).await {
            Ok(cursor) => *progress = Progress { cursor, scanned_over: connection, fault: String::new() },
            // The link has said so.
            Err(error) if error.is::<Down>() => {}
            Err(error) if std::mem::replace(&mut progress.fault, error.to_string()) == progress.fault => {}
            Err(error) => tracing::error!("cannot follow the fleet's rules: {error:#}"),
        }
    }

    async fn catch_up(&self, before: &Cursor, scanned_over: &mut Option<u64>) -> Result<Cursor> {
        let (mut held, mut cursor) = (Held::new(), before.clone());
        let gap = self.read_log(&mut cursor, &mut held).await?;
        if gap == Some(Gap::Lost) {
            tracing::warn!("the fleet's store has lost its data, or some of it; this node puts its rules back");
        }
        if self.fleet.table.has_lost_write() {
            *scanned_over = None;
        }
        let scans = *scanned_over != Some(self.fleet.link.generation()) || gap.is_some();
        let mut own = BTreeMap::new();
        if scans {
            own = self.scan(cursor.epoch != before.epoch, &mut held).await?;
            // What an older node has changed meanwhile must not be taken for a loss.
            if self.read_log(&mut cursor, &mut held).await?.is_some() {
                return Err(Down.into());
            }
        }

        // Scores change too often for the cursor to be stored for their sake.
        let has_rules = scans || held.keys().any(|name| !name.starts_with(SCORE));
        let (mut copies, mut rows) = (Vec::new(), Vec::new());
        let settled = stream::iter(held).map(|(name, (value, source))| {
            let offered = own.remove(&name);
            self.settle(Row { name, value }, source, offered)
        });
        let mut settled = settled.buffered(ROWS_AT_ONCE);
        while let Some(settled) = settled.try_next().await? {
            let Some(Settled { row, new_copy }) = settled else { continue };
            copies.extend(new_copy.map(|copy| (row.name.clone(), copy)));
            rows.push(row);
        }
        let has_changed = self.in_force().apply(&rows)?;
        if has_rules {
            self.store.set_fleet_rows(&copies, Some(&cursor))?;
        }
        if has_changed {
            self.node.ledgers.write()?;
            self.rules.notify_workers().await;
        }
        Ok(cursor)
    }

    /// `None` if another node has changed the row meanwhile.
    async fn settle(&self, held: Row, source: Source, offered: Option<Versioned>) -> Result<Option<Settled>> {
        let Row { name, value } = held;
        if name.starts_with(SCORE) {
            let value = self.settle_score(&name, value).await?;
            return Ok(Some(Settled { row: Row { name, value }, new_copy: None }));
        }
        let copy = self.store.fleet_row(&name)?;
        let merged = Versioned::merge(copy.as_ref().or(offered.as_ref()), &value, source, Now::read().unix_ms);
        if !self.mend_store(&name, &value, merged.as_ref()).await? {
            return Ok(None);
        }
        let value = merged.as_ref().map(Versioned::text).unwrap_or_default();
        Ok(Some(Settled { row: Row { name, value }, new_copy: (merged != copy).then_some(merged) }))
    }

    /// Reads to the log's end. After a gap the cursor is there too, and nothing that has been read is known to be new.
    async fn read_log(&self, cursor: &mut Cursor, held: &mut Held) -> Result<Option<Gap>> {
        loop {
            let (changes, next) = self.fleet.table.changes(cursor).await?;
            *cursor = next;
            match changes {
                Changes::LaterFormat(version) => bail!("its store has format version {version}; use a later saip-edge"),
                Changes::Gap(gap) => {
                    held.clear();
                    return Ok(Some(gap));
                }
                Changes::Rows(rows) => {
                    let is_last = rows.len() < Changes::MOST_ROWS;
                    held.extend(rows.into_iter().map(|Row { name, value }| (name, (value, Source::Log))));
                    if is_last {
                        return Ok(None);
                    }
                }
            }
        }
    }

    /// Adds every row that the store or this node has.
    ///
    /// A store that `is_new` to this node gets its scores, and the result has the rules that it has made without the
    /// fleet or before there were versions. In a store that it knows, those have been cleared if they are missing.
    async fn scan(&self, is_new: bool, held: &mut Held) -> Result<BTreeMap<String, Versioned>> {
        let (in_force, mut offered) = (self.in_force().all()?, BTreeMap::new());
        for (name, value) in in_force.iter().filter(|_| is_new) {
            if name.starts_with(SCORE) {
                self.fleet.table.put_row(name, value, Some("")).await?;
            } else {
                offered.insert(name.clone(), Versioned::first(value, Now::read().unix_ms));
            }
        }
        let stores = self.fleet.table.all_rows().await?.into_iter().map(|Row { name, value }| (name, value));
        let own = in_force.into_keys().chain(self.store.fleet_rows()?.into_keys());
        for (name, value) in stores.chain(own.map(|name| (name, String::new()))) {
            held.entry(name).or_insert((value, Source::Scan));
        }
        Ok(offered)
    }

    /// Says whether the store now has the merged row. If another node has been quicker, the log will bring its row.
    async fn mend_store(&self, name: &str, held: &str, merged: Option<&Versioned>) -> Result<bool, Down> {
        match merged {
            Some(merged) if !merged.is_held_as(held) => {
                let is_written = self.fleet.table.put_row(name, &merged.text(), Some(held)).await?.is_none();
                if is_written {
                    self.fleet.table.await_in_log(name);
                }
                Ok(is_written)
            }
            None if !held.is_empty() => self.fleet.table.discard_row(name, held).await.map(|()| true),
            _ => Ok(true),
        }
    }

    /// A score is removed a day after it has decayed to nothing, in case this node's clock is wrong.
    async fn settle_score(&self, name: &str, held: String) -> Result<String, Down> {
        let Ok(mut score) = serde_json::from_str::<Score>(&held) else { return Ok(held) };
        score.decay(Now::read().unix().saturating_sub(86_400));
        if score.points() > 0 {
            return Ok(held);
        }
        self.fleet.table.put_row(name, "", Some(&held)).await.map(Option::unwrap_or_default)
    }

    fn in_force(&self) -> RowsInForce<'_> {
        RowsInForce { node: &self.node, store: &self.store, rules: &self.rules }
    }
}
