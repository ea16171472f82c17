//! The tables that requests change: sequences, scores, and the notes of the fleet.

use std::sync::{Arc, OnceLock};

use anyhow::{Result, ensure};
use foldhash::HashSet;
use saip_limits::{Bounds, Ledger, LogLimiter};
use saip_policy::Score;
use saip_verify::internal::SequenceState;

use super::Store;
use super::ledger_table::{self, Stored};
use crate::fleet::{Lead, Member};
use crate::successor::{Query, Rows, Successor};

const INSTANCES: Bounds = Bounds { total: 1 << 22, each: 1 << 21 };
/// Anyone with a domain can earn a score.
const SCORES: Bounds = Bounds { total: 1 << 17, each: 1 << 12 };
const LEADS: Bounds = Bounds::of(1 << 18);

pub struct Ledgers {
    /// By vendor, type and instance.
    pub instances: Arc<Ledger<SequenceState>>,
    /// By account.
    pub scores: Ledger<Score>,
    /// A fleet node's copies of the notes in the store.
    pub leads: Arc<Ledger<Lead>>,
    pub members: Arc<Ledger<Member>>,
    pub store: Arc<Store>,
    /// Set once another daemon keeps them.
    pub successor: OnceLock<Successor>,
    pub(super) failures: LogLimiter,
}

impl Ledgers {
    pub fn load(store: Arc<Store>) -> Result<Self> {
        store.with_database(|database| {
            Ok(Self {
                instances: ledger_table::load(database, "instances", INSTANCES)?.into(),
                scores: ledger_table::load(database, "scores", SCORES)?,
                leads: ledger_table::load(database, "fleet_leads", LEADS)?.into(),
                members: ledger_table::load(database, "fleet_members", Bounds::of(usize::MAX))?.into(),
                store: store.clone(),
                successor: OnceLock::new(),
                failures: LogLimiter::default(),
            })
        })
    }

    /// When this returns `Ok`, every change that was made before the call is on disk.
    pub fn write(&self) -> Result<()> {
        let tables: [(_, &dyn Stored); _] = [
            ("instances", &*self.instances),
            ("scores", &self.scores),
            ("fleet_leads", &*self.leads),
            ("fleet_members", &*self.members),
        ];
        let mut database = self.store.database.lock();
        ensure!(database.is_writer(), "another daemon keeps the state");
        database.run(|database| ledger_table::write_all(database, &tables))
    }

    /// The same for sequences and scores, without blocking, and whichever daemon keeps them.
    pub async fn persist(self: Arc<Self>) -> Result<()> {
        let writer = self.clone();
        let Err(error) = tokio::task::spawn_blocking(move || writer.write()).await? else { return Ok(()) };
        let Some(successor) = self.successor.get() else { return Err(error) };
        let stored = {
            // Another thread must not find these gone, and be answered, before they are on their way.
            let _turn = self.store.database.lock();
            successor.ask(Query::Commit(self.rows(self.instances.take_unwritten(), self.scores.take_unwritten())))
        };
        stored.await
    }

    /// For while a daemon that is to replace this one has read them.
    pub fn set_followed(&self, is_followed: bool) {
        // A write that is under way would reach it neither in the file nor as news.
        let _no_write = self.store.database.lock();
        self.instances.set_followed(is_followed);
        self.scores.set_followed(is_followed);
    }

    /// What that daemon may not have as it is.
    pub fn take_untold(&self) -> Rows {
        self.rows(self.instances.take_untold(), self.scores.take_untold())
    }

    /// Gives the last that it has to be told. From now on it writes them, and is sent any later change.
    pub fn hand_over(&self, successor: Successor) -> Rows {
        let mut database = self.store.database.lock();
        if let Err(error) = database.set_writer(false) {
            tracing::error!("cannot make the database read-only: {error:#}");
        }
        self.successor.get_or_init(|| successor);
        drop((self.instances.take_unwritten(), self.scores.take_unwritten()));
        self.take_untold()
    }

    /// Takes the rows of the daemon that has kept them so far.
    pub fn adopt(&self, Rows { sequences, scores }: Rows) {
        put_all(&self.instances, sequences);
        put_all(&self.scores, scores);
    }

    /// Takes the rows that such a daemon has changed since. A sequence never goes back.
    pub fn merge(&self, Rows { sequences, scores }: Rows) {
        for (name, row) in sequences.into_iter().filter_map(|(name, row)| Some((name, row?))) {
            if self.instances.change(&name, |own| *own = own.merged(row)).is_err() {
                self.instances.set(&name, row);
            }
        }
        put_all(&self.scores, scores);
    }

    fn rows(&self, sequences: HashSet<Box<str>>, scores: HashSet<Box<str>>) -> Rows {
        Rows { sequences: get_all(&self.instances, sequences), scores: get_all(&self.scores, scores) }
    }

    /// Forgets the scores that have decayed to nothing.
    pub fn sweep(&self, now: u64) -> Result<()> {
        let has_decayed = |score: &Score| {
            let mut score = score.clone();
            score.decay(now);
            score.points() == 0
        };
        for (name, _) in self.scores.select(|_, score| has_decayed(score)) {
            self.scores.remove_if(&name, has_decayed);
        }
        self.write()
    }
}

fn get_all<Row: Clone + Default + PartialEq>(
    ledger: &Ledger<Row>,
    names: HashSet<Box<str>>,
) -> Vec<(Box<str>, Option<Row>)> {
    names.into_iter().map(|name| (name.clone(), ledger.get(&name))).collect()
}

fn put_all<Row: Clone + Default + PartialEq>(ledger: &Ledger<Row>, rows: Vec<(Box<str>, Option<Row>)>) {
    for (name, row) in rows {
        match row {
            Some(row) => ledger.set(&name, row),
            None => ledger.remove_if(&name, |_| true),
        }
    }
}
