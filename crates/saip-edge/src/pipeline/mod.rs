//! The path of a request: claim, keys, signature, replay, policy. Every front door and protocol
//! uses this one pipeline, which gives each request one verdict.

mod admit;
mod audit;
mod case;
mod conduct;
mod crawler;
mod report;
mod saip;
mod shared;
#[cfg(test)]
mod tests;
mod verdict;

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

pub use audit::Audit;
use case::{Case, Proof};
use http::HeaderMap;
use saip_proto::{Class, Context, Outcome};
pub use shared::{Settings, Shared};
pub use verdict::{Admission, Ground, Hint, Kept, Notes, Refusal, Verdict};

use crate::claim::saip::SAIP;
use crate::clock::Now;
use crate::keys::Crawler;
use crate::policy::{Access, Edition};
use crate::replay::Spender;
use crate::state::Committer;
use crate::verify::{Batcher, ConnectionRecord};

/// A request, as any front door describes it.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub headers: &'a HeaderMap,
    pub context: Context<'a>,
    pub client: IpAddr,
    /// `None` for a trusted proxy's connection, which is not the client's own.
    pub connection: Option<&'a ConnectionRecord>,
    /// The names in the client's TLS certificate, if that is trusted.
    pub certified: &'a [String],
    /// What the same claim proved earlier in its session. It is not checked again.
    pub earlier: Option<&'a Kept>,
    pub room: Room,
}

/// Whom the front door can take on just now.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Room {
    None,
    ForVerified,
    ForAll,
}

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
        let verdict = match self.check_network(request.client, now) {
            Err(refusal) => Verdict::unnamed(Err(refusal)),
            Ok(()) if request.headers.contains_key(&SAIP) => Box::pin(self.judge_saip(request, now)).await,
            Ok(()) => match self.judge_anonymous(request, now) {
                Some(decision) => Verdict::unnamed(decision),
                None => Box::pin(self.judge_crawler(request, now)).await,
            },
        };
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
        let rejected = || Refusal::new(Outcome::Anonymous, "this site serves only signed agents; add a SAIP header");
        admitted.map_err(|denial| admit::explain(denial, now.monotonic, rejected))?;
        Ok(Admission { outcome: Outcome::Anonymous, class: Class::Anonymous, is_verified: false })
    }
}

impl Room {
    fn at_least(self, needed: Self) -> Result<(), Refusal> {
        if self < needed {
            Err(Refusal::temporary("too many requests are being answered (limits.requests); try again"))
        } else {
            Ok(())
        }
    }
}
