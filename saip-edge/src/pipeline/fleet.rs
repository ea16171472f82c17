//! The steps that a request takes in the fleet's store, after it has taken them on this node.

use saip_limits::clock::{SECOND, monotonic};
use saip_policy::{Payer, Receipt, Till};
use saip_proto::{Outcome, Rate};
use saip_verify::internal::{Stamp, Verified};

use super::admit::retry_after;
use super::{Case, Ground, Pipeline, Refusal, Verdict};
use crate::fleet::Down;
use crate::kernel::Generation;

impl Pipeline {
    /// What the store has said, or `None` if this node is to go by its own state.
    pub(super) fn store_answer<T>(&self, answer: Result<T, Down>) -> Result<Option<T>, Refusal> {
        match answer {
            Err(down) if self.fleet.as_ref().is_some_and(|link| link.refuses_when_down()) => {
                Err(Refusal::temporary(down.to_string()))
            }
            answer => Ok(answer.ok()),
        }
    }

    pub(super) async fn spend_in_fleet(&self, receipts: &[Receipt], verdict: &mut Verdict<'_>, generation: Generation) {
        let Some(link) = &self.fleet else { return };
        let (answer, now) = (link.take_tokens(receipts).await, monotonic());
        let refusal = match self.store_answer(answer) {
            Ok(Some(Some((receipt, wait)))) => {
                let detail = format!("the rate of {} is used up", receipt.limit.rate);
                // No rule can have ended without this node's having heard within a second.
                let id = verdict.id.as_deref().filter(|_| receipt.binds_id && verdict.is_proved);
                let ground = id.map_or(Ground::Path, |id| {
                    self.publish_throttle(id, (now + wait).min(now + SECOND), generation, now)
                });
                Refusal { ground, ..Refusal::new(Outcome::Throttled, detail).with(retry_after(now + wait, now)) }
            }
            Err(refusal) if verdict.is_proved => refusal,
            _ => return,
        };
        receipts.iter().for_each(|receipt| self.shared.policy.give_back(receipt));
        verdict.overrule(refusal, self.shared.settings.load().mode);
    }
}

impl Case<'_> {
    /// `key` is empty for a verified request.
    pub(super) async fn use_nonce_in_fleet(&self, stamp: Stamp<'_>, key: &[u8]) -> Result<(), Refusal> {
        let Some(link) = &self.pipeline.fleet else { return Ok(()) };
        let window = self.settings.windows.saip.max(self.settings.windows.apertoid);
        let spent =
            self.pipeline.store_answer(Box::pin(link.use_nonce(stamp, key, (window, self.now.unix()))).await)?;
        spent.unwrap_or(Ok(())).map_err(|error| self.replay_refusal(error))
    }

    /// Counts a request against the rate that its agent has declared, and says whether it fits.
    pub(super) async fn keeps_to(&self, agent: &Verified<'_>, declared: Rate) -> bool {
        let till = Till::default();
        let fits_here =
            self.shared.policy.keeps_to(agent, declared, Payer { till: self.till.and(Some(&till)), ..self.payer() });
        let (Some(link), true) = (&self.pipeline.fleet, fits_here) else { return fits_here };
        let receipts = till.take();
        let lacking = Box::pin(link.take_tokens(&receipts)).await.ok().flatten();
        lacking.inspect(|(receipt, _)| self.shared.policy.give_back(receipt)).is_none()
    }
}
