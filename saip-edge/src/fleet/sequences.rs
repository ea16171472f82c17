//! The state of each instance's rolling keys, which the nodes of a fleet share.
//!
//! A node has each step that it has accepted on its own disk. So after a loss no number is accepted until every node
//! has put its copies back.

use std::rc::Rc;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::{StreamExt, TryStreamExt, stream};
use saip_limits::clock::SECOND;
use saip_verify::internal::SequenceState;

use super::guard::{Guarded, Guards};
use super::link::{Down, Link};
use super::swap::swap_until_held;
use super::table::ROWS_AT_ONCE;

/// For how long after a loss the fleet waits for a node that does not put its copies back.
pub const PATIENCE_WITH_NODES: u64 = 30 * SECOND;

/// Gives whether the shard is waiting to be restored, and a key's value. With two more arguments, it sets a key that
/// has the first to the second, and then gives no value.
static SWAP: LazyLock<Guarded> = LazyLock::new(|| {
    Guarded::new(
        "if since > tonumber(ARGV[1]) and now < since + ARGV[2] then return answer({ 1, false }) end
         local held = call('GET', KEYS[1]) or ''
         if held ~= ARGV[3] then return answer({ 0, held }) end
         if held ~= ARGV[4] then call('SET', KEYS[1], ARGV[4]) end
         return answer({ 0, false })",
    )
});

pub struct Sequences {
    link: Rc<Link>,
    guards: Rc<Guards>,
}

#[derive(Clone, Copy)]
pub enum Timing {
    AtOnce,
    /// Not while a node may still have a later copy than the store.
    OnceRestored,
}

#[derive(Debug, thiserror::Error)]
pub enum SequenceFault {
    #[error(transparent)]
    Down(#[from] Down),
    #[error("the fleet's store may have lost sequence numbers, and the nodes are putting them back")]
    Restoring,
}

impl Sequences {
    pub(super) fn new(link: Rc<Link>, guards: Rc<Guards>) -> Self {
        Self { link, guards }
    }

    pub async fn get(&self, name: &str, timing: Timing) -> Result<Option<SequenceState>, SequenceFault> {
        Ok(self.swap(name, timing, None).await?.and_then(|text| serde_json::from_str(&text).ok()))
    }

    /// Changes an instance's row as one step. `own` is this node's copy, which is usually the store's too.
    pub async fn change<T>(
        &self,
        name: &str,
        own: Option<SequenceState>,
        timing: Timing,
        change: impl Fn(&mut SequenceState) -> T,
    ) -> Result<(T, SequenceState), SequenceFault> {
        let step = |held: Option<SequenceState>| {
            // The store may have lost steps. An algorithm can be forgotten on purpose.
            let mut row = held.unwrap_or_default().merged(own.unwrap_or_default());
            row.has_used_ed25519 = held.unwrap_or(row).has_used_ed25519;
            (change(&mut row), row)
        };
        swap_until_held(own, step, async |expected, new| self.swap(name, timing, Some((expected, new))).await).await
    }

    /// Brings the store's rows up to these copies.
    pub async fn restore(&self, copies: Vec<(Box<str>, SequenceState)>) -> Result<(), SequenceFault> {
        let restore =
            async |(name, own): (Box<str>, _)| self.change(&name, Some(own), Timing::AtOnce, |_| ()).await.map(drop);
        stream::iter(copies).map(restore).buffer_unordered(ROWS_AT_ONCE).try_collect().await
    }

    async fn swap(
        &self,
        name: &str,
        timing: Timing,
        values: Option<(&str, &str)>,
    ) -> Result<Option<String>, SequenceFault> {
        let key = format!("{}:i:{name}", self.link.config.prefix).into();
        let restored_after = match timing {
            Timing::AtOnce => u64::MAX,
            Timing::OnceRestored => self.link.health.restored_after.load(Relaxed),
        };
        let (_, (is_restoring, held)) =
            self.guards.run(&SWAP, vec![key], (restored_after, PATIENCE_WITH_NODES / 1000, values)).await?;
        if is_restoring { Err(SequenceFault::Restoring) } else { Ok(held) }
    }
}
