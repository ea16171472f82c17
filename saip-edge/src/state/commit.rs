//! The ledgers, and the wait until their changes are on disk. Requests that wait together share one sync.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;
use saip_limits::{Bounds, Ledger, LogLimiter};
use saip_policy::Score;
use saip_verify::internal::SequenceState;
use tokio::sync::{Notify, oneshot};

use super::Store;
use super::ledger_table::{self, Stored};
use crate::fleet::{Lead, Member};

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
    pub(super) store: Arc<Store>,
    failures: LogLimiter,
}

/// One worker's requests that wait for the disk.
pub struct Committer {
    waiting: RefCell<Vec<oneshot::Sender<()>>>,
    arrived: Notify,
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
        self.store.with_database(|database| ledger_table::write_all(database, &tables))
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

impl Committer {
    /// Starts the task that commits, on this thread.
    pub fn start(ledgers: Arc<Ledgers>) -> Rc<Self> {
        let committer = Rc::new(Self { waiting: RefCell::default(), arrived: Notify::new() });
        tokio::task::spawn_local(committer.clone().run(ledgers));
        committer
    }

    /// Whether every change so far has reached the disk.
    pub async fn commit(&self) -> bool {
        let (sender, written) = oneshot::channel();
        self.waiting.borrow_mut().push(sender);
        self.arrived.notify_one();
        written.await.is_ok()
    }

    async fn run(self: Rc<Self>, ledgers: Arc<Ledgers>) {
        loop {
            self.arrived.notified().await;
            // Every request that has arrived gets the chance to join.
            tokio::task::yield_now().await;
            let (group, writer) = (self.waiting.take(), ledgers.clone());
            if group.is_empty() {
                continue;
            }
            match tokio::task::spawn_blocking(move || writer.write()).await.map_err(Into::into).flatten() {
                // A request is gone if its client is.
                Ok(()) => group.into_iter().for_each(|request| _ = request.send(())),
                Err(error) if ledgers.failures.admits() => {
                    tracing::error!("cannot store sequences and scores: {error:#}")
                }
                Err(_) => {}
            }
        }
    }
}
