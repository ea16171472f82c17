//! Which signatures may have been served before a loss.
//!
//! Most are dated no later than they were served, so the time of the loss is enough to tell. Before a node serves one
//! that is dated ahead, it announces its signer's lead to the other nodes. After a loss only that signer pays for it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use saip_limits::clock::{Now, SECOND, monotonic, nanoseconds};
use saip_verify::internal::{Holder, SharedNonce};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::board::{Board, Note};
use super::guard::Loss;
use super::link::{Down, Link};

/// By how many seconds a signature may be ahead without an announcement.
const UNANNOUNCED: u64 = 1;
/// For how many seconds an announcement holds.
const VALID_FOR: u64 = 1800;
/// No signature is accepted for longer than this after it was first served.
pub(super) const LONGEST_LIFE: u64 = 1500;
/// After this the other nodes have read what this one has, and have put back what a store has lost.
const SPREAD: Duration = Duration::from_millis(300);
const PUT_BACK: u64 = SECOND;

/// One signer's signatures may be served this far ahead of their dates. Times are in Unix seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lead {
    seconds: u64,
    /// The earliest of those dates.
    from: u64,
    /// The last time at which one may be served.
    until: u64,
    /// When this node has learnt of it, on the monotonic clock.
    #[serde(skip)]
    known_since: u64,
}

impl Note for Lead {
    const TABLE: &str = "leads";

    fn join(self, other: Self) -> Self {
        let (seconds, from, until) =
            (self.seconds.max(other.seconds), self.from.min(other.from), self.until.max(other.until));
        Self { seconds, from, until, ..self }
    }

    fn ends_at(&self) -> u64 {
        self.until.saturating_add(LONGEST_LIFE)
    }

    fn arrived(self, now: Now) -> Self {
        Self { known_since: now.monotonic, ..self }
    }
}

impl Lead {
    /// The announcement that a signature needs, if any.
    pub(super) fn needed(ts: u64, now: u64) -> Option<Self> {
        // With one second more, since a steady lead flickers between two whole numbers.
        (ts > now + UNANNOUNCED).then(|| Self {
            seconds: ts - now + 1,
            from: ts,
            until: now + VALID_FOR,
            known_since: 0,
        })
    }

    fn covers(&self, ts: u64, now: u64) -> bool {
        now <= self.until && (self.from..=now.saturating_add(self.seconds)).contains(&ts)
    }
}

impl Board<Lead> {
    /// Whether the signer has an announcement, or its vendor has room for another.
    pub(super) fn has_room_for(&self, nonce: &SharedNonce<'_>) -> bool {
        self.copies.has_room_for(&name(nonce))
    }

    /// Returns once the running nodes know that a signature with this date may be served now.
    pub(super) async fn announce(&self, link: &Link, nonce: &SharedNonce<'_>, lead: Lead) -> Result<(), Down> {
        let (name, now) = (name(nonce), lead.until - VALID_FOR);
        let known = || self.copies.get(&name).filter(|known| known.covers(nonce.ts, now));
        let arrival = async {
            loop {
                match known() {
                    Some(known) => break known,
                    None => sleep(Duration::from_millis(20)).await,
                }
            }
        };
        if known().is_none() {
            self.post(&name, lead).await?;
        }
        let known = timeout(link.config.timeout + SPREAD, arrival).await.map_err(|_| Down)?;
        let left = (known.known_since + nanoseconds(SPREAD)).saturating_sub(monotonic());
        if left > 0 {
            sleep(Duration::from_nanos(left)).await;
        }
        Ok(())
    }

    /// If the signature may have been served before the loss, the latest date of its signer that may have been.
    pub(super) fn doubt(&self, link: &Link, nonce: &SharedNonce<'_>, loss: Loss) -> Option<u64> {
        let (ts, served_until) = (nonce.ts, served_until(link, loss));
        if ts <= floor(link, loss) {
            return Some(floor(link, loss));
        }
        if ts > served_until + nonce.window {
            return None;
        }
        if link.health.leads_read_at.load(Relaxed) < loss.at + PUT_BACK {
            return Some(ts);
        }
        let lead = self.copies.get(&name(nonce)).filter(|lead| lead.from <= ts)?;
        Some(served_until.min(lead.until + 1).saturating_add(lead.seconds)).filter(|latest| ts <= *latest)
    }
}

/// The latest date of a signature that needs no announcement and may have been served before the loss.
pub fn floor(link: &Link, loss: Loss) -> u64 {
    served_until(link, loss) + UNANNOUNCED
}

/// The last second in which any node may have served a signature that the shard does not have. The nodes' clocks may
/// differ by one.
fn served_until(link: &Link, loss: Loss) -> u64 {
    loss.at_ms / 1000 + link.overlap() + 1
}

/// Its first word has the share. Anyone can claim any id, so such a claim goes by its key, and all have one share.
fn name(nonce: &SharedNonce<'_>) -> String {
    let owner = if let Holder::Vendor(vendor) = nonce.holder { vendor } else { "*" };
    format!("{owner} {:032x}", nonce.signer())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_announcement_covers_a_steady_lead_for_half_an_hour() {
        assert_eq!(Lead::needed(1001, 1000), None);
        let lead = Lead::needed(1020, 1000).unwrap();
        let cases = [(1020, 1000), (1031, 1010), (2820, 2800), (1032, 1010), (1019, 1000), (2821, 2801)];
        assert_eq!(cases.map(|(ts, now)| lead.covers(ts, now)), [true, true, true, false, false, false]);
        let joined = lead.join(Lead::needed(1010, 1005).unwrap());
        assert!(joined.covers(1010, 1005) && joined.covers(1020, 1000) && joined.covers(2810, 2805));
    }
}
