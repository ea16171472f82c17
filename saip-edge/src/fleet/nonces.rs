//! The nonces that any node of the fleet has used.
//!
//! There are two layouts. A node uses both for as long as the fleet may have live nonces in the one that is not its
//! own, so any two nodes have one in common.

use std::rc::Rc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use saip_limits::clock::monotonic;
use saip_verify::internal::SharedNonce;

use super::batch::Batcher;
use super::connect::NonceLayout;
use super::guard::{Guards, Loss};
use super::link::{Down, Link};
use super::nonce_keys::NonceKeys;
use super::nonce_sets::{DatedNonce, NonceSets};

pub(super) struct Nonces {
    link: Rc<Link>,
    keys: Rc<Batcher<NonceKeys>>,
    sets: Rc<Batcher<NonceSets>>,
}

impl Nonces {
    pub fn new(link: Rc<Link>, guards: Rc<Guards>) -> Self {
        let keys = Batcher::new(&link, NonceKeys(guards.clone()));
        Self { keys, sets: Batcher::new(&link, NonceSets { link: link.clone(), guards }), link }
    }

    /// Says whether the nonce is new since the loss.
    pub async fn use_nonce(&self, nonce: &SharedNonce<'_>) -> Result<(bool, Loss), Down> {
        let (health, own) = (&self.link.health, self.link.config.nonces);
        if health.layouts_known_until.load(Acquire) < monotonic() {
            return Err(Down);
        }
        let is_mixed = health.has_both_layouts.load(Relaxed);
        // Every node goes in this order, so of two that race, one gets both.
        if own == NonceLayout::Keys || is_mixed {
            let (is_new, loss) = self.keys.run((self.link.key("n", nonce.hash), nonce.seconds)).await?;
            if !is_new || !is_mixed {
                return Ok((is_new, loss));
            }
        }
        self.sets.run(DatedNonce { hash: nonce.hash.to_le_bytes(), date: nonce.ts, seconds: nonce.seconds }).await
    }
}
