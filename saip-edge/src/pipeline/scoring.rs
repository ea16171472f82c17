//! Keeps the scores of the agents that break their letters of intent.

use std::rc::Rc;

use saip_limits::Owner;
use saip_limits::clock::monotonic;
use saip_policy::{Notices, Score};
use saip_proto::{Breach, Outcome, Rate, Subject};
use saip_verify::internal::{Findings, Identity, Request, SignedReport, Signer, WrongLetter};
use saip_verify::{Caller, Failure};

use crate::fleet::FleetStore;
use crate::node::Node;
use crate::successor::Query;

/// The scoring of one request.
pub struct Scoring<'a> {
    node: &'a Node,
    fleet: Option<&'a Rc<FleetStore>>,
    request: &'a Request<'a>,
    pub notices: Notices,
    /// Whether the answer tells of a sequence or a score that has to be on disk first.
    pub needs_commit: bool,
}

impl<'a> Scoring<'a> {
    /// A score binds an agent even if it has withdrawn its letter since.
    pub fn is_needed(node: &Node, caller: &Caller) -> bool {
        caller.identities().iter().any(|identity| {
            let may_have_score = |signer: &Signer| {
                signer.letter().is_some() || !node.ledgers.scores.is_empty() || node.successor().is_some()
            };
            identity.findings.is_some() || identity.proof.signer().is_some_and(may_have_score)
        })
    }

    pub fn new(node: &'a Node, fleet: Option<&'a Rc<FleetStore>>, request: &'a Request<'a>) -> Self {
        Self { node, fleet, request, notices: Notices::default(), needs_commit: false }
    }

    /// Counts the request's breaches, and gives the score of each of the caller's identities.
    pub async fn score(&mut self, caller: &Caller) -> Result<Vec<Option<Score>>, Failure> {
        let (mut scores, no_findings) = (Vec::new(), Findings::default());
        for identity in caller.identities() {
            let findings = identity.findings.as_deref().unwrap_or(&no_findings);
            self.notices.next_sequence = self.notices.next_sequence.or(findings.next_sequence);
            self.needs_commit |= findings.needs_commit;
            self.catch_up(identity, findings).await?;
            if let Some(report) = &findings.self_report {
                self.take_report(identity, report).await?;
            }
            let score = match (&findings.wrong_letter, identity.proof.signer().filter(|_| caller.failure().is_none())) {
                (Some(WrongLetter { signer, breach }), _) => {
                    self.count(identity, signer, Vec::from_iter(breach.clone())).await?
                }
                (None, Some(signer)) => self.count(identity, signer, self.breaches(identity, signer).await?).await?,
                (None, None) => None,
            };
            self.notices.penalty = score.iter().map(Score::penalty).fold(self.notices.penalty, Ord::max);
            scores.push(score);
        }
        Ok(scores)
    }

    /// After a hand-over, the agent's other requests change its score in the successor.
    async fn catch_up(&self, identity: &Identity, findings: &Findings) -> Result<(), Failure> {
        let Some(successor) = self.node.successor() else { return Ok(()) };
        let (report, wrong_letter) = (findings.self_report.as_ref(), findings.wrong_letter.as_ref());
        let signers = [identity.proof.signer(), report.map(|it| &it.signer), wrong_letter.map(|it| &it.signer)];
        for name in signers.into_iter().flatten().map(|signer| row_name(identity, signer)) {
            let score = successor.ask(Query::Score(name.clone())).await.map_err(|_| Failure::unanswered())?;
            self.node.ledgers.scores.mirror(&name, score);
        }
        Ok(())
    }

    async fn take_report(&mut self, identity: &Identity, report: &SignedReport) -> Result<(), Failure> {
        let (SignedReport { signer, breach, ts }, now) = (report, self.request.arrived.unix());
        self.change(identity, signer, |score| score.report(breach, *ts, now)).await?;
        self.notices.self_report = Some(breach.clone());
        // A report can lower a sanction.
        self.node.throttled.forget(identity.name.id(), |id| self.node.withdraw_throttle(id));
        Ok(())
    }

    async fn breaches(&self, identity: &Identity, signer: &Signer) -> Result<Vec<Breach>, Failure> {
        let Some(letter) = signer.letter() else { return Ok(Vec::new()) };
        let keeps_to_rate = if let Some(rate) = letter.rate() { self.keeps_to(identity, rate).await? } else { true };
        Ok(saip_policy::breaches(letter, self.request, keeps_to_rate))
    }

    /// Counts the request against the rate that its agent has declared, and says whether it fits.
    async fn keeps_to(&self, identity: &Identity, declared: Rate) -> Result<bool, Failure> {
        let policy = &self.node.policy;
        let Some(mut reservations) = policy.take_declared(identity, declared, self.request.arrived.advanced())? else {
            return Ok(false);
        };
        let Some(fleet) = self.fleet else { return Ok(true) };
        let fits = fleet.take_tokens(&mut reservations).await.map(|lacking| lacking.is_none());
        if !matches!(fits, Ok(true)) {
            policy.give_back(&reservations, monotonic());
        }
        fits
    }

    /// Adds these breaches to the agent's score, and gives that if it has one.
    async fn count(
        &mut self,
        identity: &Identity,
        signer: &Signer,
        breaches: Vec<Breach>,
    ) -> Result<Option<Score>, Failure> {
        let now = self.request.arrived.unix();
        if breaches.is_empty() {
            let mut score = self.node.ledgers.scores.get(&row_name(identity, signer));
            score.iter_mut().for_each(|score| score.decay(now));
            return Ok(score);
        }
        let score =
            self.change(identity, signer, |score| breaches.iter().for_each(|breach| score.find(breach, now))).await?;
        for breach in &breaches {
            let (registries, penalty) = (&self.node.verification.registries, score.penalty().as_str());
            registries.report(identity.name.subject(), breach.violation().as_str(), Some(penalty));
        }
        self.notices.violations.extend(breaches);
        Ok(Some(score))
    }

    async fn change(
        &mut self,
        identity: &Identity,
        signer: &Signer,
        change: impl Fn(&mut Score),
    ) -> Result<Score, Failure> {
        let Subject { vendor, kind, instance } = identity.name.subject();
        let update = |score: &mut Score| {
            score.decay(self.request.arrived.unix());
            let points = score.points();
            change(score);
            if score.points() > points {
                score.subject = [vendor, kind, instance].map(String::from);
            }
        };
        let (scores, name) = (&self.node.ledgers.scores, row_name(identity, signer));
        let own = scores.get(&name);
        let has_room = |fleet: &&Rc<FleetStore>| {
            own.is_some() || (scores.has_room_for(&name) && fleet.room.take_lasting(scores.held(Owner::domain(vendor))))
        };
        let shared = match self.fleet.filter(has_room) {
            Some(fleet) => fleet.link.or_local(fleet.table.change_score(&name, own, &update).await)?,
            None => None,
        };
        let keep = |score: &mut Score| {
            match &shared {
                Some(shared) => score.clone_from(shared),
                None => update(score),
            }
            score.clone()
        };
        self.needs_commit = true;
        Ok(scores.change(&name, keep).map(|(score, _)| score).unwrap_or_else(|_| {
            if self.node.report.may_log(Outcome::TempError) {
                let subject = identity.name.reported();
                tracing::warn!(subject, "there is no room for another score; block the vendor, or reset some");
            }
            keep(&mut Score::default())
        }))
    }
}

fn row_name(identity: &Identity, signer: &Signer) -> String {
    signer.account(identity.name.subject()).join(" ")
}
