//! SAIP's steps from a header to a proof: time, signatures, nonce, sequence and letter.

mod delegation;
mod forward_only;
mod keyless;
mod networks;
mod prove;
mod secret;
mod terms;

use saip_proto::{Breach, Context, Header, Outcome, PublicKey, SelfReport};

use super::case::Bound;
use super::{Admission, Case, Kept, Pipeline, Proof, Refusal, Request, Room, Verdict};
use crate::claim::Protocol;
use crate::claim::saip::{self, Claim};
use crate::clock::Now;
use crate::keys::Source;
use crate::policy::ClassLimit;
use crate::replay::{ReplayError, Stamp};
use crate::verify::Signed;

struct Saip<'a> {
    case: &'a Case<'a>,
    claim: &'a Claim<'a>,
    header: &'a Header<'a>,
}

/// What the signatures show. Nothing has been spent yet.
enum Evidence<'a> {
    Signer(Signer<'a>),
    /// The key in the header has signed, and nothing vouches for it.
    SelfAsserted(Signed),
    /// The vendor vouches for where the request comes from. This key has signed, or [`Signed::NO_KEY`].
    Vouched(PublicKey),
}

struct Signer<'a> {
    bound: Bound,
    /// The number of its rolling key.
    sequence: Option<u64>,
    /// What the master key has admitted to.
    report: Option<&'a SelfReport<'a>>,
}

impl Pipeline {
    pub(super) async fn judge_saip<'a>(&self, request: Request<'a>, now: Now) -> Verdict<'a> {
        let protocol = Some(Protocol::Saip);
        let claim = match saip::read(request.headers, request.context) {
            Ok(claim) => claim,
            Err(cause) => {
                return Verdict { protocol, ..Verdict::unnamed(Err(Refusal::new(Outcome::Malformed, cause))) };
            }
        };
        let (snapshot, id) = (self.snapshot(), claim.header.id);
        let case = self.open_case(&snapshot, (id.subject(), Some(id)), request, now);
        let decision = Saip { case: &case, claim: &claim, header: &claim.header }.decide().await;
        let decision = case.settle(decision).await;
        Verdict { protocol, id: Some(id), name: Some(case.name), decision, notes: case.notes.into_inner() }
    }
}

impl Saip<'_> {
    async fn decide(&self) -> Result<Admission, Refusal> {
        let case = self.case;
        case.obey_blocks()?;
        let proof = match case.request.earlier {
            Some(Kept(proof)) => proof.clone(),
            None => self.establish().await?,
        };
        if matches!(case.request.context, Context::Smtp { .. }) {
            case.note(|notes| notes.kept = Some(Kept(proof.clone())));
        }
        case.admit(proof).await
    }

    /// The error is a refusal whatever the site's classes allow.
    async fn establish(&self) -> Result<Proof, Refusal> {
        let case = self.case;
        case.check_time("ts", self.header.ts, case.shared.nonces.window())?;
        case.request.room.at_least(Room::ForVerified)?;
        let evidence = self.prove().await;
        case.obey_new_rules()?;
        match evidence {
            Ok(Evidence::Signer(signer)) => self.spend(signer).await,
            Ok(Evidence::SelfAsserted(signed)) => {
                // Anyone can make these up, each at the price of a lookup and a signature check.
                case.charge_sender();
                if case.shared.first_use.has_changed(&case.name, &signed)
                    && case.shared.report.may_log(Outcome::SelfAsserted)
                {
                    tracing::info!(subject = case.name, client = %case.request.client, "a self-asserted id has changed its key");
                }
                Box::pin(self.spend_unbound(*signed.key(), Outcome::SelfAsserted)).await
            }
            Ok(Evidence::Vouched(key)) => Box::pin(self.spend_unbound(key, Outcome::Partial)).await,
            Err(failure) => self.fail(failure),
        }
    }

    async fn spend(&self, Signer { bound, sequence, report }: Signer<'_>) -> Result<Proof, Refusal> {
        let (case, agent) = (self.case, self.case.agent(&bound));
        let spent = case.pipeline.spender.spend(&agent, &bound.signed, self.stamp(), case.now.unix()).await;
        spent.map_err(|error| case.replay_refusal(error))?;
        if let Err(failure) = self.move_forward(sequence) {
            return Ok(Proof::Failed(failure));
        }
        if let Some(report) = report {
            case.take_report(&agent, &report.breach, report.ts);
        }
        let Some(breach) = self.other_letter(&bound) else { return Ok(Proof::Bound(bound)) };
        let detail = format!("aloi-hash is not the hash of the letter in the key's record ({breach})");
        // An agent that has published no letter has none to break.
        let has_letter = bound.terms.as_ref().is_some_and(|terms| terms.letter.is_some());
        case.sanction(&agent, Vec::from_iter(has_letter.then_some(breach)))?;
        Ok(Proof::Failed(Refusal::new(Outcome::AloiMismatch, detail)))
    }

    async fn spend_unbound(&self, key: PublicKey, outcome: Outcome) -> Result<Proof, Refusal> {
        let case = self.case;
        case.request.room.at_least(Room::ForAll)?;
        let spent = case.pipeline.spender.spend_self_asserted(&key, self.stamp(), case.now.unix()).await;
        spent.map_err(|error| case.replay_refusal(error))?;
        Ok(case.with_user_agent(Proof::Unbound(outcome)).await)
    }

    fn fail(&self, failure: Refusal) -> Result<Proof, Refusal> {
        let case = self.case;
        case.charge_sender();
        // A served request must not come round again just because its key is out of reach.
        let could_be_served =
            case.settings.classes.unverified != ClassLimit::Reject && failure.outcome != Outcome::SigInvalid;
        if could_be_served && case.shared.nonces.is_spent(self.stamp(), case.now.unix()) {
            return Err(case.replay_refusal(ReplayError::Reused));
        }
        Ok(Proof::Failed(failure))
    }

    /// A pinned key has no record, so its `aloi-hash` is not compared with anything.
    fn other_letter(&self, bound: &Bound) -> Option<Breach> {
        let letter = bound.terms.as_ref().and_then(|terms| terms.letter.as_ref());
        Breach::of_hash(letter, self.header.letter_hash.as_ref())
            .filter(|_| matches!(bound.source, Source::Record { .. }))
    }

    fn stamp(&self) -> Stamp<'_> {
        Stamp { id: self.header.id.as_str(), nonce: self.header.nonce, ts: self.header.ts }
    }
}

impl Evidence<'_> {
    /// For a key that has no record.
    fn plain(signed: Signed, source: Source, sequence: Option<u64>) -> Self {
        let bound = Bound { signed, source, terms: None, ceiling: saip_proto::Class::Verified };
        Self::Signer(Signer { bound, sequence, report: None })
    }
}
