//! The path of a request: claim, keys, signature, replay, policy. Every front door and protocol
//! uses this one pipeline, which gives each request one verdict.

mod admit;
mod prove;
mod report;
mod shared;
#[cfg(test)]
mod tests;
mod verdict;

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::HeaderMap;
use prove::Proof;
use saip_proto::{Class, Context, Outcome, Subject};
pub use shared::{Settings, Shared};
pub use verdict::{Admission, Ground, Hint, Refusal, Verdict};

use crate::claim::{self, Claim};
use crate::clock::Now;
use crate::policy::{self, Access, Edition, Rule};
use crate::replay::{Spender, Stamp};
use crate::verify::{Batcher, ConnectionRecord, Standing};

/// A request, as any front door describes it.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub headers: &'a HeaderMap,
    pub context: Context<'a>,
    pub client: IpAddr,
    /// `None` for a trusted proxy's connection, which is not the client's own.
    pub connection: Option<&'a ConnectionRecord>,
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
}

/// One claim on its way through the pipeline.
struct Case<'a> {
    shared: &'a Shared,
    pipeline: &'a Pipeline,
    settings: &'a Settings,
    edition: Edition,
    request: Request<'a>,
    claim: &'a Claim<'a>,
    /// With its vendor resolved.
    subject: Subject<'a>,
    name: &'a str,
    rules: Vec<Arc<Rule>>,
    standing: Standing,
    now: Now,
}

impl Pipeline {
    /// Must be called on the worker's thread.
    pub fn start(shared: Arc<Shared>, worker: usize) -> Self {
        let (batcher, spender) = (Batcher::start(shared.verifier.clone()), Spender::new(shared.nonces.clone(), worker));
        Self { shared, worker, batcher, spender }
    }

    pub async fn judge<'a>(&self, request: Request<'a>, now: Now) -> Verdict<'a> {
        let unnamed = |protocol, decision| Verdict { protocol, id: None, name: None, decision };
        let verdict =
            match self.check_network(request.client, now).map(|()| claim::read(request.headers, request.context)) {
                Err(refusal) => unnamed(None, Err(refusal)),
                Ok(Ok(None)) => unnamed(None, self.judge_anonymous(request, now)),
                // Most requests claim nothing, and should not carry the room for this.
                Ok(Ok(Some(claim))) => Box::pin(self.judge_claim(&claim, request, now)).await,
                Ok(Err(malformed)) => {
                    unnamed(Some(malformed.protocol), Err(Refusal::new(Outcome::Malformed, malformed.cause)))
                }
            };
        self.shared.report.record(self.worker, &verdict, request.client, request.context);
        verdict
    }

    fn check_network(&self, client: IpAddr, now: Now) -> Result<(), Refusal> {
        let Some(rule) = self.shared.networks.load().deciding(client, now).filter(|rule| rule.access == Access::Block)
        else {
            return Ok(());
        };
        let detail = format!("this site's operator has blocked the network {}", rule.network);
        Err(Refusal { ground: Ground::Network, ..Refusal::new(Outcome::Blocked, detail) })
    }

    fn judge_anonymous(&self, Request { client, room, .. }: Request<'_>, now: Now) -> Result<Admission, Refusal> {
        room.at_least(Room::ForAll)?;
        let classes = self.shared.settings.load().classes;
        let admitted = self.shared.policy.admit_address(Class::Anonymous, &classes, (client, now.monotonic));
        let rejected = || Refusal::new(Outcome::Anonymous, "this site serves only signed agents; add a SAIP header");
        admitted.map_err(|denial| admit::explain(denial, now.monotonic, rejected))?;
        Ok(Admission { outcome: Outcome::Anonymous, class: Class::Anonymous })
    }

    async fn judge_claim<'a>(&self, claim: &Claim<'a>, request: Request<'_>, now: Now) -> Verdict<'a> {
        let shared = &*self.shared;
        let edition = shared.throttled.edition();
        let settings = shared.settings.load_full();
        let subject = settings.vendors.resolve(claim.id.subject());
        let name = settings.vendors.name(subject);
        let case = Case {
            shared,
            pipeline: self,
            settings: &settings,
            edition,
            request,
            claim,
            subject,
            name: &name,
            rules: settings.rules.matching(subject, now),
            standing: shared.suspects.standing(request.client, request.connection, now.monotonic),
            now,
        };
        let decision = case.decide().await;
        Verdict { protocol: Some(claim.protocol), id: Some(claim.id), name: Some(name), decision }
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

impl Case<'_> {
    async fn decide(&self) -> Result<Admission, Refusal> {
        if let Some(rule) = policy::refusal_before_proof(&self.rules) {
            let take =
                |mut paid_until| self.shared.answers.take(&mut paid_until, self.now.monotonic).then_some(paid_until);
            let is_past_answering = rule.answers.fetch_update(Relaxed, Relaxed, take).is_err();
            return Err(Refusal { ground: Ground::Subject { is_past_answering }, ..admit::refusal_by(rule) });
        }
        self.check_time()?;
        self.request.room.at_least(Room::ForVerified)?;
        let proof = self.prove().await;
        self.obey_new_rules()?;
        match proof {
            Ok(Proof::Bound(signed, source)) => self.admit_verified(&signed, &source).await,
            Ok(Proof::SelfAsserted(signed)) => self.admit_self_asserted(&signed).await,
            Err(failure) => {
                self.charge_sender();
                self.admit_unverified(failure)
            }
        }
    }

    /// An agent's own DNS can keep its request waiting, and a block that was made meanwhile binds it.
    fn obey_new_rules(&self) -> Result<(), Refusal> {
        if self.shared.throttled.edition() == self.edition {
            return Ok(());
        }
        let settings = self.shared.settings.load();
        let rules = settings.rules.matching(settings.vendors.resolve(self.claim.id.subject()), Now::read());
        policy::refusal_before_proof(&rules).map_or(Ok(()), |rule| Err(admit::refusal_by(rule)))
    }

    fn check_time(&self) -> Result<(), Refusal> {
        let (ts, now, window) = (self.claim.ts, self.now.unix(), self.shared.nonces.window());
        if ts.abs_diff(now) <= window {
            return Ok(());
        }
        let (offset, side) = (ts.abs_diff(now), if ts > now { "ahead of" } else { "behind" });
        let detail =
            format!("ts is {offset} s {side} the server's time, which is {now}; at most {window} s is allowed");
        Err(Refusal::new(Outcome::TimestampInvalid, detail).with(Hint::ServerTime(now)))
    }

    /// Work that was wasted is charged to whoever sent the request, never to the identity that it names.
    fn charge_sender(&self) {
        self.shared.suspects.charge(self.request.client, self.request.connection, self.now.monotonic);
    }

    fn stamp(&self) -> Stamp<'_> {
        Stamp { id: self.claim.id.as_str(), nonce: self.claim.nonce, ts: self.claim.ts }
    }
}
