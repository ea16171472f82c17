//! Tells, in the step that writes to a shard, since when that shard has certainly lost nothing.
//!
//! Each shard has a guard that names the server which made it. Whoever finds it missing, another server's, or behind
//! what it has seen, makes a new one. A new store cannot be told from an emptied one, so it counts as a loss too.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use redis::{FromRedisValue, ToRedisArgs};
use saip_limits::clock::Now;

use super::link::{Down, Link, Script};
use super::shard::Shard;

/// A store's clock that is further ahead than this is taken to be wrong.
const MAX_STORE_LEAD_MS: u64 = 60_000;

static PROBE: LazyLock<Guarded> = LazyLock::new(|| Guarded::new("return answer(0)"));

/// A script that runs after `guard.lua`, and ends with `return answer(…)`.
pub(super) struct Guarded(Script);

/// The last time that a shard may have lost data.
#[derive(Clone, Copy, Debug)]
pub struct Loss {
    /// The microsecond by the shard's clock, which is the same on every node.
    pub id: u64,
    /// By [`super::Health::now_ms`].
    pub at_ms: u64,
    /// The monotonic time.
    pub at: u64,
}

/// One thread's.
pub struct Guards {
    link: Rc<Link>,
    /// The highest count that each guard has given.
    counts: RefCell<HashMap<Shard, u64>>,
    /// The connection over which `INFO` has been refused.
    lacks_info: Cell<Option<u64>>,
}

impl Guarded {
    pub fn new(text: &str) -> Self {
        Self(Script::new([include_str!("guard.lua"), text].concat()))
    }
}

impl Guards {
    pub(super) fn new(link: Rc<Link>) -> Rc<Self> {
        Rc::new(Self { link, counts: RefCell::default(), lacks_info: Cell::default() })
    }

    pub fn shards(&self) -> Vec<Shard> {
        Shard::all(self.link.is_cluster())
    }

    pub async fn probe(&self, shard: Shard) -> Result<Loss, Down> {
        self.call::<()>(&PROBE, shard, Vec::new(), None::<u8>).await.map(|(loss, ())| loss)
    }

    /// Runs a script on keys of one shard. It fails if the server may have been replaced by the time of its answer.
    pub(super) async fn run<T: FromRedisValue>(
        &self,
        script: &Guarded,
        keys: Vec<Vec<u8>>,
        arguments: impl ToRedisArgs,
    ) -> Result<(Loss, T), Down> {
        let (shard, connection) = (Shard::of(&keys[0], self.link.is_cluster()), self.link.generation());
        let (loss, result) = self.call(script, shard, keys, arguments).await?;
        if !self.link.has_lease(connection) {
            Box::pin(self.link.renewed_lease(connection)).await?;
            if Box::pin(self.probe(shard)).await?.id != loss.id {
                return Err(Down);
            }
        }
        Ok((loss, result))
    }

    async fn call<T: FromRedisValue>(
        &self,
        Guarded(script): &Guarded,
        shard: Shard,
        mut keys: Vec<Vec<u8>>,
        arguments: impl ToRedisArgs,
    ) -> Result<(Loss, T), Down> {
        let (connection, seen) = (self.link.generation(), self.counts.borrow().get(&shard).copied().unwrap_or(0));
        keys.push(shard.guard_key(&self.link.config.prefix));
        let arguments = (arguments, self.lacks_info.get() != Some(connection), seen);
        let ((since, store_now, count, is_news, has_info), result): ((u64, u64, u64, bool, bool), T) =
            self.link.run(script, &keys, arguments).await?;
        self.counts.borrow_mut().entry(shard).and_modify(|seen| *seen = count.max(*seen)).or_insert(count);
        self.lacks_info.set((!has_info).then_some(connection));

        // The answer has taken time, which makes the loss seem later than it was, and that is the safe side.
        let (health, now, age) = (&self.link.health, Now::read(), store_now.saturating_sub(since));
        let lead_ms = Some((store_now / 1000).saturating_sub(now.unix_ms)).filter(|lead| *lead <= MAX_STORE_LEAD_MS);
        if lead_ms.unwrap_or(0).abs_diff(health.store_lead_ms.load(Relaxed)) > 100 {
            health.store_lead_ms.store(lead_ms.unwrap_or(0), Relaxed);
        }
        let at_ms = (now.unix_ms + lead_ms.unwrap_or(0)).saturating_sub(age / 1000);
        let loss = Loss { id: since, at_ms, at: now.monotonic.saturating_sub(age.saturating_mul(1000)) };
        if since > health.latest_loss.load(Relaxed) {
            health.latest_loss.fetch_max(since, Relaxed);
        }
        if is_news {
            health.has_found_loss.store(true, Relaxed);
        }
        Ok((loss, result))
    }
}
