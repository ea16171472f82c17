//! The path of a request: claim, keys, signature, replay, policy. Every front door and protocol
//! uses this one pipeline, which gives each request one verdict.

mod admit;
mod apertoid;
mod audit;
mod case;
mod claims;
mod conduct;
mod crawler;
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
use case::{Case, Proof};
pub use request::{Body, Digests, Request, Room, Site};
use saip_proto::{Class, Outcome};
pub use shared::{Settings, Shared};
pub use verdict::{Admission, Ground, Hint, Kept, Notes, Refusal, Verdict};

use crate::claim;
use crate::clock::Now;
use crate::keys::Crawler;
use crate::policy::{Access, Edition};
use crate::replay::Spender;
use crate::state::Committer;
use crate::verify::Batcher;

/// One worker's pipeline.
pub struct Pipeline {
    shared: Arc<Shared>,
    worker: usize,
    batcher: Rc<Batcher>,
    spender: Spender,
    committer: Rc<Committer>,
}

impl Pipeline {
    /// Must be called on the worker's thread.
    pub fn start(shared: Arc<Shared>, worker: usize) -> Self {
        Self {
            batcher: Batcher::start(shared.verifier.clone()),
            spender: Spender::new(shared.nonces.clone(), worker),
            committer: Committer::start(shared.ledgers.clone()),
            shared,
            worker,
        }
    }

    pub fn shared(&self) -> &Shared {
        &self.shared
    }

    /// It changes whenever the rules on subjects do.
    pub fn edition(&self) -> Edition {
        self.shared.throttled.edition()
    }

    pub async fn judge<'a>(&self, request: Request<'a>, now: Now) -> Verdict<'a> {
        // Most requests claim nothing, and should not carry the room for a claim.
        let mut verdict = match self.check_network(request.client, now) {
            Err(refusal) => Verdict::unnamed(Err(refusal)),
            Ok(()) if claim::may_be_made(request.headers) => Box::pin(self.judge_claims(request, now)).await,
            Ok(()) => match self.judge_anonymous(request, now) {
                Some(decision) => Verdict::unnamed(decision),
                None => Box::pin(self.judge_crawler(request, now)).await,
            },
        };
        self.obey_path_rules(&mut verdict, &request, now);
        self.shared.report.record(self.worker, &verdict, &request, now);
        verdict
    }

    pub fn check_network(&self, client: IpAddr, now: Now) -> Result<(), Refusal> {
        let Some(rule) = self.shared.networks.load().deciding(client, now).filter(|rule| rule.access == Access::Block)
        else {
            return Ok(());
        };
        let detail = format!("this site's operator has blocked the network {}", rule.network);
        Err(Refusal { ground: Ground::Network, ..Refusal::new(Outcome::Blocked, detail) })
    }

    /// `None` if the request's `User-Agent` makes a claim.
    fn judge_anonymous(&self, request: Request<'_>, now: Now) -> Option<Result<Admission, Refusal>> {
        let settings = self.shared.settings.load();
        Crawler::claimed(&settings.crawlers, request.headers)
            .is_none()
            .then(|| self.admit_anonymous(&settings, request, now))
    }

    fn admit_anonymous(&self, settings: &Settings, request: Request<'_>, now: Now) -> Result<Admission, Refusal> {
        request.room.at_least(Room::ForAll)?;
        let admitted =
            self.shared.policy.admit_address(Class::Anonymous, &settings.classes, (request.client, now.monotonic));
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
