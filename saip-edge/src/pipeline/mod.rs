//! The two steps that every listener takes a request through: identify its caller, then decide.

mod scoring;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use saip_crawlers::{Confirmation, Purpose};
use saip_limits::clock::{SECOND, monotonic};
use saip_policy::{
    Access, DecidingRule, Decision, Directive, Facts, NearRule, Policy, Refusal, Reservation, Scope, Score, Stakes,
};
use saip_proto::Outcome;
use saip_verify::internal::{
    Capacity, Claims, Crawler, CrawlerClaim, Offered, Proof, Request, SharedStore, Verifier, steps,
};
use saip_verify::{Caller, Evidence, Failure};
use scoring::Scoring;

use crate::fleet::{FleetStore, ReplayStore, Shortage};
use crate::kernel::Generation;
use crate::node::Node;
use crate::report::Reporter;
use crate::snapshot::Snapshot;
use crate::state::Committer;
use crate::successor::Query;

/// The furthest ahead that the kernel is told of a throttle, so that a stale entry does not last.
const MAX_PUBLISHED_WAIT: u64 = 60 * SECOND;

/// One worker's pipeline. It does the I/O around `saip-verify` and `saip-policy`.
pub struct Pipeline {
    node: Arc<Node>,
    pub reporter: Rc<Reporter>,
    verifier: Verifier,
    committer: Rc<Committer>,
    pub fleet: Option<Rc<FleetStore>>,
    /// The settings, for as long as some request here holds them.
    held_settings: RefCell<Weak<Arc<Snapshot>>>,
}

impl Pipeline {
    /// Must be called on the worker's thread.
    pub fn start(node: Arc<Node>, worker: usize) -> Self {
        let fleet = node.fleet_store();
        let instances = node.ledgers.instances.clone();
        let store = fleet.clone().map(|fleet| Box::new(ReplayStore { fleet, instances }) as Box<dyn SharedStore>);
        let verifier = Verifier::start(node.verification.clone(), worker, store);
        Self {
            verifier,
            committer: Committer::start(node.ledgers.clone()),
            fleet,
            held_settings: RefCell::default(),
            reporter: Reporter::new(node.report.clone(), worker),
            node,
        }
    }

    pub fn node(&self) -> &Arc<Node> {
        &self.node
    }

    /// It changes whenever the rules on subjects do.
    pub fn generation(&self) -> Generation {
        self.node.throttled.generation()
    }

    /// Ends one request that has yet to prove anything and is kept waiting. False if there is none.
    pub fn make_room(&self) -> bool {
        self.verifier.make_room()
    }

    /// Works out who is calling. A request waits only for the checks that can change its verdict.
    pub async fn identify(&self, request: &Request<'_>) -> Caller {
        // If this fails, so does the decision.
        let _ = self.follow_successor().await;
        let crawler = self.node.settings.load().verify.crawlers.claimed(request.headers).cloned();
        let may_decide = |crawler: &Arc<Crawler>| crawler.is_enforced || !self.node.selectors.load().all().is_empty();
        // Most requests have no claim that could decide anything, and should not carry the room for one.
        let mut caller = if Claims::may_be_signed(request.headers) || crawler.as_ref().is_some_and(may_decide) {
            Box::pin(self.check_claims(request, crawler)).await
        } else {
            Caller::default().with_crawler(crawler.map(CrawlerClaim::new))
        };
        self.verifier.confirm_crawler_later(&mut caller, request);
        caller
    }

    /// Waits for the check of the crawler that a caller claims to be, if `identify` has not.
    pub async fn confirm_crawler(&self, caller: &mut Caller, request: &Request<'_>) {
        Box::pin(self.verifier.confirm_crawler(caller, request)).await;
    }

    /// Readies a caller for a later request of the same session. Its signature is not checked again.
    pub async fn carry_over(&self, caller: &mut Caller, request: &Request<'_>) {
        caller.identities_mut().iter_mut().for_each(|identity| identity.findings = None);
        self.add_record_aliases(caller, request, &self.settings()).await;
    }

    /// Decides on a request, and counts and logs that. `robots` is what its host's robots.txt says of it.
    pub async fn decide(&self, request: &Request<'_>, caller: &Caller, robots: Option<&Directive>) -> Decision {
        let generation = self.generation();
        let mut decision = if let Err(failure) = self.follow_successor().await {
            Decision::new(Err(failure.into()))
        } else if Scoring::is_needed(&self.node, caller) {
            Box::pin(self.score_and_apply_policy(request, caller, robots)).await
        } else {
            self.apply_policy(request, caller, &[], robots).await
        };
        if decision.refusal().is_some() {
            self.hold_against_id(&mut decision, caller, generation);
            decision.apply_mode(caller, self.node.settings.load().policy.mode);
        }
        if let Err(refusal) = &mut decision.verdict
            && request.target().is_some()
        {
            let settings = self.settings();
            let offers = Offered::to(caller, &refusal.cause, &settings.verify);
            if !offers.is_empty() {
                Box::pin(self.challenge(refusal, offers, request, robots, &settings)).await;
            }
        }
        self.reporter.record(request, caller, &decision);
        decision
    }

    /// After a hand-over, waits until this daemon has the rules of the one that has taken over.
    async fn follow_successor(&self) -> Result<(), Failure> {
        let Some(successor) = self.node.successor() else { return Ok(()) };
        successor.ask(Query::Rules).await.map_err(|_| Failure::unanswered())
    }

    /// A worker's requests share one reference, so that they do not each write to a counter that all workers use.
    #[expect(clippy::redundant_allocation, reason = "only the outer count changes with each request")]
    fn settings(&self) -> Rc<Arc<Snapshot>> {
        let (current, mut held) = (self.node.settings.load(), self.held_settings.borrow_mut());
        held.upgrade().filter(|held| Arc::ptr_eq(held, &current)).unwrap_or_else(|| {
            let settings = Rc::new(Arc::clone(&current));
            *held = Rc::downgrade(&settings);
            settings
        })
    }

    /// Turns a refusal into a challenge to take one of the identities under which the request would be served.
    async fn challenge(
        &self,
        refusal: &mut Refusal,
        mut offers: Vec<Offered<'_>>,
        request: &Request<'_>,
        robots: Option<&Directive>,
        settings: &Snapshot,
    ) {
        offers.retain(|Offered { caller, .. }| {
            steps::note("offer", || format!("tried as {}", caller.claimed_name().unwrap_or_default()));
            let would_admit = |facts: Facts<'_>| self.node.policy.would_admit(&Facts { robots, ..facts });
            self.node.with_facts(request, caller, request.arrived, would_admit)
        });
        if let Some(cause) = self.verifier.challenge(&offers, &refusal.cause, request, &settings.verify).await {
            refusal.cause = cause;
            if refusal.scope != Scope::Request {
                refusal.scope = Scope::Connection;
            }
        }
    }

    async fn check_claims(&self, request: &Request<'_>, crawler: Option<Arc<Crawler>>) -> Caller {
        let settings = self.settings();
        let is_enforced = settings.policy.mode.is_enforced();
        if is_enforced && self.node.networks.load().access(request.client, request.arrived) == Some(Access::Block) {
            return Caller::default().with_crawler(crawler.map(CrawlerClaim::new));
        }
        let claims = Claims::read(request, crawler.as_ref(), &settings.verify);
        let stakes = self.node.with_facts(request, &claims.caller, request.arrived, |facts| Policy::stakes(&facts));
        if stakes == Stakes::Nothing {
            return claims.caller;
        }
        let mut caller = self.verifier.verify(claims, request, &settings.verify).await;
        self.add_record_aliases(&mut caller, request, &settings).await;
        // A request that will be refused for want of room must not wait in the room that is kept for others.
        let has_room = request.capacity == Capacity::ForAll || caller.evidence() == Evidence::Signature;
        if stakes == Stakes::Confirmation && has_room {
            self.confirm_crawler(&mut caller, request).await;
        }
        caller
    }

    /// Several ids can reach one DNS record, and a restriction on one binds them all.
    async fn add_record_aliases(&self, caller: &mut Caller, request: &Request<'_>, settings: &Snapshot) {
        for identity in caller.identities_mut() {
            let Some(label) = identity.proof.signer().and_then(|signer| signer.source.instance_label()) else {
                continue;
            };
            let vendor = identity.name.subject().vendor;
            for near in settings.policy.rules.restrictions_near_record(vendor, label, request.arrived) {
                let NearRule { rule, subject: other, is_presumed } = near;
                if rule.pattern.matches(identity.name.subject()) || identity.aliases.contains(&other) {
                    continue;
                }
                if is_presumed {
                    identity.aliases.push(other);
                    continue;
                }
                // The other id may have keys of its own that come first, and then it is another agent.
                match Box::pin(self.verifier.shares_record(identity, &other, request, &settings.verify)).await {
                    Ok(is_shared) => identity.aliases.extend(is_shared.then_some(other)),
                    Err(failure) => return identity.proof = Proof::Rejected(failure),
                }
            }
        }
    }

    /// The decision is given only once all that its answer tells of is on disk.
    async fn score_and_apply_policy(
        &self,
        request: &Request<'_>,
        caller: &Caller,
        robots: Option<&Directive>,
    ) -> Decision {
        let mut scoring = Scoring::new(&self.node, self.fleet.as_ref(), request);
        let scored = scoring.score(caller).await;
        if scoring.needs_commit && !self.committer.commit().await {
            let failure = Failure::temporary("the agent's sequence or score could not be written to disk");
            return Decision::new(Err(failure.into()));
        }
        let decision = match scored {
            Ok(scores) => self.apply_policy(request, caller, &scores, robots).await,
            Err(failure) => Decision::new(Err(failure.into())),
        };
        Decision { notices: Some(scoring.notices.into()), ..decision }
    }

    async fn apply_policy(
        &self,
        request: &Request<'_>,
        caller: &Caller,
        scores: &[Option<Score>],
        robots: Option<&Directive>,
    ) -> Decision {
        // A caller's own DNS can keep its request waiting, so the rules and the time are read anew.
        let has_claim = !caller.identities().is_empty() || caller.crawler().is_some();
        let now = if has_claim { request.arrived.advanced() } else { request.arrived };
        let decide = |facts: Facts<'_>| self.node.policy.decide(&Facts { scores, robots, ..facts });
        let (mut decision, mut reservations) = self.node.with_facts(request, caller, now, decide);
        if let Some(fleet) = self.fleet.as_ref().filter(|_| decision.verdict.is_ok() && !reservations.is_empty())
            && let Some(refusal) = Box::pin(confirm_tokens(fleet, &mut reservations, caller)).await
        {
            self.node.policy.give_back(&reservations, monotonic());
            decision.overrule(refusal, self.node.settings.load().policy.mode);
        }
        decision
    }

    /// Tells the kernel of an id that is out of tokens, and counts the answers that a refused id has had.
    fn hold_against_id(&self, decision: &mut Decision, caller: &Caller, generation: Generation) {
        let (Err(refusal), now) = (&mut decision.verdict, monotonic()) else { return };
        if refusal.scope != Scope::Network && is_always_answered(caller, refusal) {
            return refusal.scope = Scope::Request;
        }
        let has_answer = match (refusal.scope, &refusal.rule, caller.kernel_id()) {
            (Scope::BlockedId, Some(DecidingRule::Subject(rule)), _) => {
                let take = |mut paid_until| self.node.answers.take(&mut paid_until, now).then_some(paid_until);
                rule.answers.fetch_update(Relaxed, Relaxed, take).is_ok()
            }
            (Scope::ThrottledId { until }, _, Some(id)) => {
                // Rounding gives the refusals of one second the same time, so that only the first is news.
                let until = until.min((now + MAX_PUBLISHED_WAIT) / SECOND * SECOND);
                let publish = |entry| self.node.kernel.iter().for_each(|kernel| kernel.set_throttle(id, Some(entry)));
                let vendor = caller.identities()[0].name.subject().vendor;
                self.node.throttled.note(id, vendor, until, generation, now, publish)
            }
            (Scope::ThrottledId { .. }, _, None) => return refusal.scope = Scope::Sender,
            _ => return,
        };
        decision.is_past_answering = !has_answer;
    }
}

/// A crawler takes silence for a broken site, and a search engine then ranks it lower. One whose check is still under
/// way may well be real.
fn is_always_answered(caller: &Caller, refusal: &Refusal) -> bool {
    caller.crawler().is_some_and(|claim| {
        (claim.crawler.purpose == Purpose::Search || refusal.cause.outcome == Outcome::Throttled)
            && (claim.pending().is_some() || claim.confirmation() == Confirmation::Confirmed)
    })
}

/// Takes from the fleet's store the tokens that this node has granted, and gives the refusal if one is lacking.
async fn confirm_tokens(
    fleet: &Rc<FleetStore>,
    reservations: &mut Vec<Reservation>,
    caller: &Caller,
) -> Option<Refusal> {
    match fleet.take_tokens(reservations).await {
        Ok(lacking) => {
            let Shortage { reservation: Reservation { rule, limit, scope, .. }, wait } = lacking?;
            // No rule can have ended without this node's having heard within a second.
            let scope = scope.ending_by(monotonic() + wait.min(SECOND));
            Some(Refusal::over_rate(rule.clone(), limit.rate, wait, scope))
        }
        Err(down) => (caller.evidence() == Evidence::Signature).then(|| down.into()),
    }
}
