//! The path of a request: claim, keys, signature, replay, policy. Every front door and protocol
//! uses this one pipeline, which gives each request one verdict.

mod admit;
mod apertoid;
mod audit;
mod callers;
mod case;
mod claims;
mod conduct;
mod crawler;
mod fleet;
mod observe;
mod paths;
mod report;
mod request;
mod saip;
mod shared;
#[cfg(test)]
mod tests;
mod verdict;
mod web_bot_auth;

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

pub use audit::Audit;
pub use callers::CallerStatus;
use case::{Case, Proof};
pub use report::VERDICT_BUCKETS;
pub use request::{Body, Digests, Request, Room, Site};
use saip_limits::clock::Now;
use saip_policy::{Access, Mode, Payer, Till};
use saip_proto::{Class, Outcome};
use saip_verify::internal::{Batcher, Crawler, NonceRecorder, claim};
pub use shared::{Node, Settings};
pub use verdict::{Admission, Ground, Hint, Kept, Notes, Refusal, Verdict};

use crate::fleet::Link;
use crate::kernel::Generation;
use crate::state::Committer;

/// One worker's pipeline.
pub struct Pipeline {
    shared: Arc<Node>,
    worker: usize,
    batcher: Rc<Batcher>,
    recorder: NonceRecorder,
    committer: Rc<Committer>,
    pub fleet: Option<Rc<Link>>,
}

impl Pipeline {
    /// Must be called on the worker's thread.
    pub fn start(shared: Arc<Node>, worker: usize) -> Self {
        Self {
            batcher: Batcher::start(shared.verifier.clone()),
            recorder: NonceRecorder::new(shared.nonces.clone(), worker),
            committer: Committer::start(shared.ledgers.clone()),
            fleet: shared.link(),
            shared,
            worker,
        }
    }

    pub fn node(&self) -> &Node {
        &self.shared
    }

    /// It changes whenever the rules on subjects do.
    pub fn generation(&self) -> Generation {
        self.shared.throttled.generation()
    }

    pub async fn judge<'a>(&self, request: Request<'a>, now: Now) -> Verdict<'a> {
        let (till, generation) = (Till::default(), self.generation());
        let (till, network) = (self.fleet.as_ref().map(|_| &till), self.network_block(request.client, now));
        // Most requests claim nothing, and should not carry the room for a claim.
        let mut verdict = match &network {
            Some((refusal, Mode::Enforce)) => Verdict::unnamed(Err(refusal.clone())),
            _ if claim::may_be_made(request.headers) => Box::pin(self.judge_claims(request, till, now)).await,
            _ => match self.judge_anonymous(request, till, now) {
                Some(decision) => Verdict::unnamed(decision),
                None => Box::pin(self.judge_crawler(request, till, now)).await,
            },
        };
        if let Some((refusal, Mode::Observe)) = network {
            verdict.overrule(refusal, Mode::Observe);
        }
        self.obey_path_rules(&mut verdict, &request, till, now);
        if let Some(receipts) = till.map(Till::take).filter(|receipts| !receipts.is_empty() && verdict.decision.is_ok())
        {
            Box::pin(self.spend_in_fleet(&receipts, &mut verdict, generation)).await;
        }
        if verdict.decision.is_err() || verdict.notes.is_some() {
            verdict.observe(self.shared.settings.load().mode);
        }
        self.shared.report.record(self.worker, &verdict, &request, now);
        verdict
    }

    /// The block on a client's network, and whether it is enforced.
    pub fn network_block(&self, client: IpAddr, now: Now) -> Option<(Refusal, Mode)> {
        let rule = self.shared.networks.load().deciding(client, now).filter(|rule| rule.access != Access::Allow)?;
        let detail = format!("this site's operator has blocked the network {}", rule.network);
        let mode = if rule.access == Access::Block { self.shared.settings.load().mode } else { Mode::Observe };
        Some((Refusal { ground: Ground::Network, ..Refusal::new(Outcome::Blocked, detail) }, mode))
    }

    /// `None` if the request's `User-Agent` makes a claim.
    fn judge_anonymous(
        &self,
        request: Request<'_>,
        till: Option<&Till>,
        now: Now,
    ) -> Option<Result<Admission, Refusal>> {
        let settings = self.shared.settings.load();
        Crawler::claimed(&settings.crawlers, request.headers)
            .is_none()
            .then(|| self.admit_anonymous(&settings, request, till, now))
    }

    fn admit_anonymous(
        &self,
        settings: &Settings,
        request: Request<'_>,
        till: Option<&Till>,
        now: Now,
    ) -> Result<Admission, Refusal> {
        request.room.at_least(Room::ForAll)?;
        let admitted = self.shared.policy.admit_address(
            Class::Anonymous,
            &settings.classes,
            Payer { client: request.client, now: now.monotonic, till },
        );
        let rejected = || {
            Refusal::new(
                Outcome::Anonymous,
                "this site serves only signed agents; sign with SAIP, ApertoID or Web Bot Auth",
            )
            .with(Hint::Sign)
        };
        admitted.map_err(|denial| admit::explain(denial, now.monotonic, rejected))?;
        Ok(Admission { outcome: Outcome::Anonymous, class: Class::Anonymous, is_verified: false })
    }
}
