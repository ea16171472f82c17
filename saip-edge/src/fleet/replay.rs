//! The fleet's store, as the verifier uses it against replays.

use std::rc::Rc;
use std::sync::Arc;

use saip_limits::clock::SECOND;
use saip_limits::{Ledger, Owner};
use saip_proto::Outcome;
use saip_verify::Failure;
use saip_verify::internal::{Advanced, Hint, Holder, SequenceState, SharedNonce, SharedStore, Step, StoreAnswer};

use super::guard::Loss;
use super::leads::Lead;
use super::room::{NO_ROOM, Tenant};
use super::sequences::Timing;
use super::{FleetStore, WhenDown};

pub struct ReplayStore {
    pub fleet: Rc<FleetStore>,
    /// This node's copies of the sequences.
    pub instances: Arc<Ledger<SequenceState>>,
}

impl SharedStore for ReplayStore {
    fn use_nonce<'a>(&'a self, nonce: SharedNonce<'a>) -> StoreAnswer<'a, bool> {
        Box::pin(async move {
            let FleetStore { link, room, nonces, .. } = &*self.fleet;
            let tenant = match nonce.holder {
                Holder::Vendor(vendor) => room.vendor(vendor),
                Holder::Sender(address) => Tenant::Unsigned(Owner::address(address)),
            };
            if !room.admits(tenant) {
                return link.or_local(Err(no_room(nonce.holder)));
            }
            let now = link.health.now_ms() / 1000;
            if let Some(lead) = Lead::needed(nonce.ts, now) {
                Box::pin(self.announce(&nonce, lead, now)).await?;
            }
            let Some((is_new, loss)) = link.or_local(nonces.use_nonce(&nonce).await)? else {
                return Ok(None);
            };
            if is_new {
                room.add(tenant, nonce.seconds * SECOND);
                self.require_later_than(loss, &nonce, now)?;
            }
            Ok(Some(is_new))
        })
    }

    fn sequence<'a>(&'a self, name: &'a str) -> StoreAnswer<'a, SequenceState> {
        Box::pin(async move {
            let read = self.fleet.sequences.get(name, self.timing(true)).await;
            self.fleet.link.or_local(read).map(Option::flatten)
        })
    }

    fn advance<'a>(&'a self, name: &'a str, own: Option<SequenceState>, step: Step) -> StoreAnswer<'a, Advanced> {
        Box::pin(async move {
            let (FleetStore { link, room, sequences, .. }, is_rolling) = (&*self.fleet, step.number.is_some());
            let vendor = name.split(' ').next().unwrap_or_default();
            if own.is_none() && !room.take_lasting(self.instances.held(Owner::domain(vendor))) {
                return if is_rolling { link.or_local(Err(NO_ROOM)) } else { Ok(None) };
            }
            let changed = sequences.change(name, own, self.timing(is_rolling), |state| state.take(step)).await;
            link.or_local(changed)
        })
    }
}

impl ReplayStore {
    async fn announce(&self, nonce: &SharedNonce<'_>, lead: Lead, now: u64) -> Result<(), Failure> {
        let FleetStore { link, leads, .. } = &*self.fleet;
        if !leads.has_room_for(nonce) {
            let detail = format!(
                "the signature is {} s ahead of the server's time, and there is no room to note another such signer",
                nonce.ts - now
            );
            return Err(Failure::new(Outcome::TimestampInvalid, detail).with(Hint::ServerTime(now)));
        }
        link.or_local(leads.announce(link, nonce, lead).await).map(drop)
    }

    fn require_later_than(&self, loss: Loss, nonce: &SharedNonce<'_>, now: u64) -> Result<(), Failure> {
        let FleetStore { link, leads, .. } = &*self.fleet;
        let latest = match link.config.when_down {
            WhenDown::Refuse => leads.doubt(link, nonce, loss),
            WhenDown::Local => Some(loss.at_ms / 1000).filter(|latest| nonce.ts <= *latest),
        };
        let Some(latest) = latest else { return Ok(()) };
        let detail = format!("the fleet's store may have lost the nonces dated up to {latest}; sign the request anew");
        // A signature that was made a moment ago is not its sender's fault.
        Err(if now <= latest + 1 {
            Failure::temporary(detail)
                .with(Hint::RetryAfter { seconds: (latest + 1).saturating_sub(nonce.ts.max(now)).max(1) })
        } else {
            Failure::new(Outcome::TimestampInvalid, detail).with(Hint::ServerTime(now))
        })
    }

    fn timing(&self, is_rolling: bool) -> Timing {
        let waits = is_rolling && self.fleet.link.config.when_down == WhenDown::Refuse;
        if waits { Timing::OnceRestored } else { Timing::AtOnce }
    }
}

fn no_room(holder: Holder<'_>) -> &'static str {
    match holder {
        Holder::Vendor(_) => NO_ROOM,
        Holder::Sender(_) => "claims that no published key has signed have used up their share of the fleet's store",
    }
}
