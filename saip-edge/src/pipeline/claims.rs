//! A request that makes claims must pass them all. It is reported under the first.

use std::borrow::Cow;

use saip_limits::clock::Now;
use saip_policy::Till;
use saip_proto::{Class, Context, Outcome, apertoid};
use saip_verify::internal::claim::{self, Claim, Malformed};
use saip_verify::internal::steps;

use super::{Admission, Case, Kept, Pipeline, Proof, Refusal, Request, Room, Verdict, saip, web_bot_auth};

/// The subject that a claim names.
struct Name<'a> {
    /// As rules and the kernel know it.
    id: Cow<'a, str>,
    /// A thumbprint is reported in its own case, and ruled on in lower case.
    reported: Option<String>,
}

impl Pipeline {
    pub(super) async fn judge_claims<'a>(&self, request: Request<'a>, till: Option<&Till>, now: Now) -> Verdict<'a> {
        let claims = match claim::read(request.headers, request.context, || request.message()) {
            Ok(claims) if claims.is_empty() => return Box::pin(self.judge_crawler(request, till, now)).await,
            Ok(claims) => claims,
            Err(Malformed { protocol, cause }) => {
                return Verdict {
                    protocol: Some(protocol),
                    ..Verdict::unnamed(Err(Refusal::new(Outcome::Malformed, cause)))
                };
            }
        };
        let snapshot = self.snapshot(till);
        let name = |claim: &Claim<'a>| match claim {
            Claim::Saip(claim) => Name { id: claim.header.id.as_str().into(), reported: None },
            Claim::ApertoId(header) => {
                Name { id: [&header.domain, apertoid::TYPE, &header.selector].join(".").into(), reported: None }
            }
            Claim::WebBotAuth(claim) => {
                let reported = web_bot_auth::name(claim, &snapshot.settings);
                let (rest, instance) = reported.split_at(reported.rfind('.').unwrap_or_default());
                Name { id: [rest, &instance.to_ascii_lowercase()].concat().into(), reported: Some(reported) }
            }
        };
        let mut names: Vec<_> = claims.iter().map(name).collect();
        let mut cases: Vec<_> = names.iter().map(|name| self.open_case(&snapshot, &name.id, request, now)).collect();
        let decision = cases[0].settle(decide(&claims, &cases).await).await;

        let is_proved = cases.iter().all(|case| case.is_proved.get());
        let Case { name, notes, .. } = cases.swap_remove(0);
        let observed = cases.into_iter().find_map(|case| case.notes.into_inner()?.observed);
        let mut notes = notes.into_inner();
        if observed.is_some() {
            notes.get_or_insert_default().observed = observed;
        }
        let Name { id, reported } = names.swap_remove(0);
        Verdict {
            protocol: Some(claims[0].protocol()),
            id: names.iter().all(|other| other.id == id).then_some(id),
            name: Some(reported.unwrap_or(name)),
            decision,
            is_proved,
            notes,
        }
    }
}

async fn decide(claims: &[Claim<'_>], cases: &[Case<'_>]) -> Result<Admission, Refusal> {
    if let Err(block) = cases.iter().try_for_each(Case::obey_blocks) {
        // The request will be served, and the upstream should know whose it is.
        if !cases[0].settings.mode.is_enforced() {
            for (claim, case) in claims.iter().zip(cases) {
                let _ = Box::pin(establish(claim, case)).await;
            }
        }
        return Err(block);
    }
    let first = establish(&claims[0], &cases[0]).await?;
    if claims.len() == 1 { cases[0].admit(first).await } else { Box::pin(decide_several(first, claims, cases)).await }
}

async fn decide_several(first: Proof, claims: &[Claim<'_>], cases: &[Case<'_>]) -> Result<Admission, Refusal> {
    let mut proofs = vec![(&cases[0], first)];
    for (claim, case) in claims.iter().zip(cases).skip(1) {
        proofs.push((case, establish(claim, case).await?));
    }
    cases.iter().try_for_each(Case::obey_new_rules)?;
    // One failure makes the whole request Class 1, which spends nobody's tokens and obeys every block.
    if let Some(place) = [Proof::is_failed, Proof::is_tolerated]
        .iter()
        .find_map(|is_so| proofs.iter().position(|(_, proof)| is_so(proof)))
    {
        let (case, failure) = proofs.swap_remove(place);
        let admission = case.admit(failure).await?;
        return cases.iter().try_for_each(Case::obey_restrictions_on_claimed_id).map(|()| admission);
    }
    let mut admitted: Vec<(&str, Admission)> = Vec::new();
    for (case, proof) in proofs {
        if admitted.iter().all(|(name, _)| *name != case.name) {
            admitted.push((&case.name, case.admit(proof).await?));
        }
    }
    let class = admitted.iter().map(|(_, admission)| admission.class).fold(Class::Verified, Class::min);
    Ok(Admission { class, ..admitted[0].1 })
}

/// The error is a refusal whatever the site's classes allow.
async fn establish(claim: &Claim<'_>, case: &Case<'_>) -> Result<Proof, Refusal> {
    steps::note("claim", || {
        format!("{} as {}", claim.protocol().as_str(), saip_proto::Pattern::from_fields(case.subject).describe())
    });
    case.request.room.at_least(Room::ForVerified)?;
    let proof = match (case.request.earlier, claim) {
        (Some(Kept(proof)), _) => proof.clone(),
        (None, Claim::Saip(claim)) => saip::establish(case, claim).await?,
        (None, Claim::ApertoId(header)) => Box::pin(case.establish_apertoid(header)).await?,
        (None, Claim::WebBotAuth(claim)) => Box::pin(case.establish_web_bot_auth(claim)).await?,
    };
    case.is_proved.set(matches!(proof, Proof::Bound(_)));
    if matches!(case.request.context, Context::Smtp { .. }) {
        case.note(|notes| notes.kept = Some(Kept(proof.clone())));
    }
    Ok(proof)
}
