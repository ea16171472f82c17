//! What a node's threads know of the store in common.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use arc_swap::ArcSwapOption;
use saip_limits::LogLimiter;
use saip_limits::clock::Now;

const REFUSALS_BETWEEN_WARNINGS: u64 = 100_000;

/// Each request reads some of it, so nothing here is written for a request that is served.
#[derive(Default)]
pub struct Health {
    /// How many threads have no connection.
    pub(super) broken: AtomicUsize,
    pub outages: AtomicU64,
    /// How often signatures have been refused for a while, since the store may have lost their nonces.
    pub losses: AtomicU64,
    /// How many entries have been refused, since their owner had used up its share of the store.
    pub refused_entries: AtomicU64,
    pub(super) causes: LogLimiter,
    /// How far the store's clock is ahead of this node's.
    pub(super) store_lead_ms: AtomicU64,
    /// The highest [`super::Loss::id`] that a thread has seen.
    pub latest_loss: AtomicU64,
    /// Set by whoever makes a new guard, since the server's other shards need one too.
    pub has_found_loss: AtomicBool,
    /// The latest loss after which every node has put its sequences back.
    pub restored_after: AtomicU64,
    /// The monotonic time as of which this node knows the leads that others have announced.
    pub leads_read_at: AtomicU64,
    /// Whether the fleet may have live nonces in the layout that is not this node's, and the monotonic time up to which
    /// that can be relied on.
    pub has_both_layouts: AtomicBool,
    pub layouts_known_until: AtomicU64,
    /// `None` if the store does not tell.
    pub size: ArcSwapOption<StoreSize>,
}

/// In entries, as it was last measured.
pub struct StoreSize {
    pub total: usize,
    pub free: usize,
    /// How many threads of all nodes may be adding to it.
    pub writers: usize,
    /// On the monotonic clock.
    pub measured_at: u64,
}

impl Health {
    pub fn is_up(&self) -> bool {
        self.broken.load(Relaxed) == 0
    }

    /// Counts a vendor's entry that has no room. The first of many is logged.
    pub(super) fn note_no_room(&self) {
        if self.refused_entries.fetch_add(1, Relaxed).is_multiple_of(REFUSALS_BETWEEN_WARNINGS) {
            tracing::warn!(
                "a vendor has used up its share of the fleet's store, and gets 503; give the store more memory"
            );
        }
    }

    /// The Unix time by this node's clock or by the store's, whichever is ahead. So a node whose clock is behind does
    /// not take the signatures from before a loss for later ones.
    pub fn now_ms(&self) -> u64 {
        Now::read().unix_ms + self.store_lead_ms.load(Relaxed)
    }
}
