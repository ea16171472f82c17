//! The fleet's store, as the verifier uses it against replays.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use saip_verify::internal::{Advanced, SequenceState, SharedNonce, SharedStore, Step, StoreAnswer};

use super::FleetStore;

pub struct ReplayStore(pub Rc<FleetStore>);

impl SharedStore for ReplayStore {
    fn use_nonce(&self, nonce: SharedNonce) -> StoreAnswer<'_, bool> {
        Box::pin(async move { self.0.link.or_local(self.0.nonces.use_nonce(nonce).await) })
    }

    fn lost_up_to(&self) -> u64 {
        self.0.link.health.lost_up_to.load(Relaxed)
    }

    fn sequence<'a>(&'a self, name: &'a str) -> StoreAnswer<'a, SequenceState> {
        Box::pin(async move { self.0.link.or_local(self.0.sequences.get(name).await).map(Option::flatten) })
    }

    fn advance<'a>(&'a self, name: &'a str, own: Option<SequenceState>, step: Step) -> StoreAnswer<'a, Advanced> {
        Box::pin(
            async move { self.0.link.or_local(self.0.sequences.change(name, own, |state| state.take(step)).await) },
        )
    }
}
