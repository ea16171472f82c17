//! SAIP's steps from a header to a proof: time, signatures, nonce, sequence and letter.

mod delegation;
mod forward_only;
mod keyless;
mod networks;
mod prove;
mod secret;
mod terms;

use saip_proto::{Breach, Header, KeyClaim, Outcome, PublicKey, SelfReport, Signature};
use saip_verify::internal::claim::saip::Claim;
use saip_verify::internal::{Signed, Source, Stamp, steps};

use super::case::Bound;
use super::{Case, Proof, Refusal, Room};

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

/// The error is a refusal whatever the site's classes allow.
pub(super) async fn establish(case: &Case<'_>, claim: &Claim<'_>) -> Result<Proof, Refusal> {
    steps::note("header", || {
        let Header { id, ts, nonce, signature, key, .. } = &claim.header;
        let algorithm = if matches!(signature, Signature::Ed25519(_)) { "ed25519" } else { "hmac-sha256" };
        let key = match key {
            KeyClaim::None => String::new(),
            KeyClaim::Presented(key) => format!(", pk {key}"),
            KeyClaim::OneTime { key, .. } => format!(", rpk {key}"),
        };
        format!("id {id}, alg {algorithm}, ts {ts}, nonce {nonce}{key}")
    });
    steps::note("signed string", || String::from_utf8_lossy(&claim.signed).into());
    Saip { case, claim, header: &claim.header }.establish().await
}

impl Saip<'_> {
    async fn establish(&self) -> Result<Proof, Refusal> {
        let case = self.case;
        case.check_time("ts", self.header.ts, case.settings.windows.saip)?;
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
            Err(failure) => case.fail(Proof::Failed(failure), Some(self.stamp())),
        }
    }

    async fn spend(&self, Signer { bound, sequence, report }: Signer<'_>) -> Result<Proof, Refusal> {
        let (case, agent) = (self.case, self.case.agent(&bound));
        let spent = case.pipeline.recorder.record(&agent, &bound.signed, self.stamp(), case.now.unix()).await;
        let spent = match spent {
            Ok(()) => case.use_nonce_in_fleet(self.stamp(), &[]).await,
            Err(error) => Err(case.replay_refusal(error)),
        };
        spent.inspect_err(|refusal| {
            if refusal.outcome == Outcome::NonceReused {
                case.shared.registries.report(case.subject, refusal.outcome.as_str(), None);
            }
        })?;
        if self.has_row(sequence, &bound.source)
            && let Err(failure) = Box::pin(self.move_forward(sequence)).await?
        {
            return Ok(Proof::Failed(failure));
        }
        if let Some(report) = report {
            Box::pin(case.take_report(&agent, &report.breach, report.ts)).await?;
        }
        let Some(breach) = self.other_letter(&bound) else { return Ok(Proof::Bound(bound)) };
        let detail = format!("aloi-hash is not the hash of the letter in the key's record ({breach})");
        // An agent that has published no letter has none to break.
        let has_letter = bound.terms.as_ref().is_some_and(|terms| terms.letter.is_some());
        Box::pin(case.sanction(&agent, Vec::from_iter(has_letter.then_some(breach)))).await?;
        Ok(Proof::Failed(Refusal::new(Outcome::AloiMismatch, detail)))
    }

    async fn spend_unbound(&self, key: PublicKey, outcome: Outcome) -> Result<Proof, Refusal> {
        let case = self.case;
        case.request.room.at_least(Room::ForAll)?;
        let spent = case.pipeline.recorder.record_self_asserted(&key, self.stamp(), case.now.unix()).await;
        spent.map_err(|error| case.replay_refusal(error))?;
        case.use_nonce_in_fleet(self.stamp(), key.as_bytes()).await?;
        Ok(case.with_user_agent(Proof::Unbound(outcome)).await)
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
        let bound = Bound { source, ..Bound::plain(signed) };
        Self::Signer(Signer { bound, sequence, report: None })
    }
}
