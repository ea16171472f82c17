//! What a node does by the clock so that the fleet outlives a loss of its store's nonces and sequences.
//!
//! No promise rests on how soon this runs. Until it has, the requests that depend on it get 503.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use saip_limits::LogLimiter;
use saip_limits::clock::{Now, SECOND, monotonic};
use tokio::task::spawn_local;
use tokio::time::sleep;

use crate::fleet::{self, Down, ENTRY_BYTES, FleetStore, Health, Loss, Member, Memory, Shard, StoreSize};
use crate::node::Node;

const PERIOD: Duration = Duration::from_millis(200);
/// The notes that have ended are cleared away once in this many periods.
const PERIODS_BETWEEN_SWEEPS: u32 = 3000;
/// How many of a cluster's shards are looked at in each period, and how many at once when all have to be.
const SAMPLE: usize = 16;
const AT_ONCE: usize = 512;
/// The longest that a node waits at its start for a new store to take signatures.
const MAX_WAIT: Duration = Duration::from_secs(6);
/// To a request whose answer from the store takes this long, a loss seems that much later.
const SLOW_ANSWER_MS: u64 = 300;

pub struct FleetRecovery {
    node: Arc<Node>,
    fleet: Rc<FleetStore>,
    workers: usize,
    /// Its row among the members.
    name: String,
    shards: Vec<Shard>,
    /// The latest loss after which this node has put its sequences back.
    restored_after: Cell<u64>,
    /// The latest for which the fleet has stopped waiting. A member that has missed it is not waited for again.
    given_up_after: Cell<u64>,
    /// The latest Unix time up to which it has logged that signatures are refused.
    logged_floor: Cell<u64>,
    failures: LogLimiter,
}

impl FleetRecovery {
    /// If the store is there, this returns once it takes fresh signatures, so that a new fleet refuses none.
    pub async fn start(node: Arc<Node>, fleet: Rc<FleetStore>, workers: usize) {
        let name = format!("node {:032x}", node.verification.nonces.journal_id());
        let restored_after = fleet.members.copies.get(&name).unwrap_or_default().restored_after.into();
        let (shards, (given_up_after, logged_floor, failures)) = (fleet.guards.shards(), Default::default());
        let this = Rc::new(Self {
            node,
            fleet,
            workers,
            name,
            shards,
            restored_after,
            given_up_after,
            logged_floor,
            failures,
        });
        // The link has logged why it is down, and the tasks try again.
        let _ = this.catch_up().await;
        spawn_local(this.clone().watch_guards());
        spawn_local(this.clone().follow_boards());
        spawn_local(this.clone().restore_sequences());
        spawn_local(this.watch_memory());
    }

    async fn catch_up(&self) -> Result<(), Down> {
        let loss = self.probe(&self.shards[..SAMPLE.min(self.shards.len())]).await?;
        let floor = fleet::floor(&self.fleet.link, Loss { at_ms: loss.at_ms + SLOW_ANSWER_MS, ..loss });
        self.fleet.members.reconcile(false).await?;
        self.restore(self.latest_loss()).await?;
        self.reconcile(false).await?;
        sleep(Duration::from_millis(((floor + 1) * 1000).saturating_sub(self.health().now_ms())).min(MAX_WAIT)).await;
        self.reconcile(false).await
    }

    /// Finds a loss while no request does, so that the time for which signatures are refused starts at once.
    async fn watch_guards(self: Rc<Self>) {
        for sample in self.shards.chunks(SAMPLE).cycle() {
            sleep(PERIOD).await;
            let _ = self.probe(sample).await;
        }
    }

    /// Gives the latest loss of these shards. If one is news, every shard is looked at.
    async fn probe(&self, sample: &[Shard]) -> Result<Loss, Down> {
        let mut loss = self.latest_of(sample).await?;
        if self.health().has_found_loss.load(Relaxed) {
            loss = self.latest_of(&self.shards).await?;
            self.health().has_found_loss.store(false, Relaxed);
        }
        let (floor, now) = (fleet::floor(&self.fleet.link, loss), self.health().now_ms() / 1000);
        if loss.at + fleet::PATIENCE_WITH_NODES <= monotonic() {
            self.given_up_after.update(|known| known.max(loss.id.min(self.restored_after.get())));
        }
        if floor >= now && self.logged_floor.get() < now {
            self.logged_floor.set(floor + 1);
            self.health().losses.fetch_add(1, Relaxed);
            tracing::warn!(
                "the fleet's store is new, or has been restarted, replaced or emptied; signatures dated up to {floor} are refused"
            );
        }
        Ok(loss)
    }

    async fn latest_of(&self, shards: &[Shard]) -> Result<Loss, Down> {
        let losses = stream::iter(shards).map(|shard| self.fleet.guards.probe(*shard)).buffer_unordered(AT_ONCE);
        losses.try_collect::<Vec<_>>().await?.into_iter().max_by_key(|loss| loss.at_ms).ok_or(Down)
    }

    async fn follow_boards(self: Rc<Self>) {
        for round in (1..=PERIODS_BETWEEN_SWEEPS).cycle() {
            sleep(PERIOD).await;
            let _ = self.reconcile(round == PERIODS_BETWEEN_SWEEPS).await;
        }
    }

    async fn reconcile(&self, sweep: bool) -> Result<(), Down> {
        let (FleetStore { leads, members, .. }, health, now) = (&*self.fleet, self.health(), Now::read());
        let (posted, restored_after) = (members.copies.get(&self.name).unwrap_or_default(), self.restored_after.get());
        let layout = self.fleet.link.config.nonces;
        if let Some(own) = posted.renewed(health.latest_loss.load(Relaxed), restored_after, layout, now.unix()) {
            members.post(&self.name, own).await?;
        }
        futures_util::try_join!(leads.reconcile(sweep), members.reconcile(sweep))?;
        health.leads_read_at.store(now.monotonic, Relaxed);
        // This node has posted before it has read, so a node that it has missed will not miss it.
        let others = members.copies.select(|_, member| member.needs_more_than(layout, now.unix()));
        match (health.has_both_layouts.swap(!others.is_empty(), Relaxed), others.is_empty()) {
            (false, false) => tracing::info!("the fleet has nonces in both keys and sets, so this node uses both"),
            (true, true) => tracing::info!("the nodes agree on fleet.nonces, so this node uses only that layout"),
            _ => {}
        }
        health.layouts_known_until.store(now.monotonic + Member::LEAST_LIFE * SECOND, Release);
        let progress = self.members().into_iter().map(|member| member.restored_after);
        let slowest = progress.filter(|loss| *loss >= self.given_up_after.get()).fold(restored_after, u64::min);
        health.restored_after.store(slowest, Relaxed);
        if self.node.ledgers.store.is_writer()
            && let Err(error) = self.node.ledgers.write()
            && self.failures.admits()
        {
            tracing::error!("cannot store the fleet's notes: {error:#}");
        }
        Ok(())
    }

    async fn restore_sequences(self: Rc<Self>) {
        // A successor has the same name among the members, and the later copies.
        while self.node.successor().is_none() {
            sleep(PERIOD).await;
            let loss = self.latest_loss();
            if loss > self.restored_after.get() {
                // By then no thread uses the old master, and the other nodes have put back who the members are.
                sleep(Duration::from_secs(self.fleet.link.overlap() + 1)).await;
                let _ = self.restore(loss).await;
            }
        }
    }

    async fn restore(&self, loss: u64) -> Result<(), Down> {
        if loss > self.restored_after.get() {
            let mut copies = self.node.ledgers.instances.select(|_, _| true);
            // No request waits for the rows that hold only an algorithm.
            let algorithms = copies.extract_if(.., |(_, row)| row.next == 0).collect();
            self.fleet.sequences.restore(copies).await.map_err(|_| Down)?;
            self.restored_after.set(loss);
            let fleet = self.fleet.clone();
            spawn_local(async move { fleet.sequences.restore(algorithms).await });
        }
        Ok(())
    }

    /// A new connection may lead to a server that has come up late, or is another than the last.
    async fn watch_memory(self: Rc<Self>) {
        let (link, mut asked_over) = (&self.fleet.link, None);
        loop {
            let is_new_connection = asked_over.replace(link.generation()) != Some(link.generation());
            if is_new_connection || self.health().size.load().is_some() {
                let (measured_at, writers) = (monotonic(), self.workers * self.members().len().max(1));
                let size = match Memory::of(link).await {
                    Some(Memory::Kept { total, free }) => {
                        Some(StoreSize { total: total / ENTRY_BYTES, free: free / ENTRY_BYTES, writers, measured_at })
                    }
                    Some(Memory::Evicted(policy)) => {
                        tracing::warn!(
                            "the fleet's store has maxmemory-policy {policy}, and would forget live nonces when it is full; set noeviction"
                        );
                        None
                    }
                    None => None,
                };
                self.health().size.store(size.map(Arc::new));
            }
            sleep(PERIOD).await;
        }
    }

    fn latest_loss(&self) -> u64 {
        self.members().iter().map(|member| member.seen).fold(self.health().latest_loss.load(Relaxed), u64::max)
    }

    fn members(&self) -> Vec<Member> {
        let now = Now::read().unix();
        self.fleet.members.copies.select(|_, member| member.counts(now)).into_iter().map(|(_, it)| it).collect()
    }

    fn health(&self) -> &Health {
        &self.fleet.link.health
    }
}
