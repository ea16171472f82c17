//! SAIP's steps from a header to a proof: time, signatures, nonce, sequence and letter of intent.

use futures_util::future::LocalBoxFuture;
use saip_proto::{Header, KeyClaim, Outcome, PublicKey, Signature};

use super::attempt::{Attempt, Shown, SignedBy};
use super::fields::Fields;
use super::{forward_only, search};
use crate::check::Check;
use crate::failure::Failure;
use crate::name::Name;
use crate::proof::{Proof, SignedReport, WrongLetter};
use crate::protocol::{Claim, Protocol};
use crate::request::Capacity;
use crate::settings::Settings;
use crate::steps;

pub static PROTOCOL: Protocol = Protocol {
    name: "saip",
    headers: &["saip", "saip-key-version", "saip-self-report", "aloi-self-report"],
    scheme: None,
    offers: |_| Vec::new(),
    read: |request, _, claims| {
        claims.push(Box::new(SaipClaim(Fields::read(request.headers, request.context)?)));
        Ok(())
    },
};

struct SaipClaim<'a>(Fields<'a>);

impl Claim for SaipClaim<'_> {
    fn name(&self, settings: &Settings) -> Name {
        Name::new(self.0.header.id.as_str(), &settings.vendors)
    }

    fn check<'a>(&'a self, check: &'a Check<'a>) -> LocalBoxFuture<'a, Result<Proof, Failure>> {
        Box::pin(async {
            let attempt = Attempt { check, fields: &self.0, header: &self.0.header };
            steps::note("header", || describe(attempt.header));
            steps::note("signed string", || String::from_utf8_lossy(&self.0.signed).into());
            check.require_time("ts", attempt.header.ts, check.settings.windows.saip)?;
            match search::prove(&attempt).await {
                Ok(Shown::Signed(signed_by)) => accept_signed(&attempt, signed_by).await,
                Ok(Shown::Vouched(key)) => Box::pin(accept_unsigned(&attempt, key, Proof::Confirmed)).await,
                Ok(Shown::SelfAsserted(signed)) => {
                    // Anyone can make these up, each at the price of a lookup and a signature check.
                    check.charge_sender();
                    let (subject, resources) = (check.name.reported(), check.resources);
                    if resources.first_use.has_changed(subject, &signed, check.request.client)
                        && resources.recent.sender_log.admits()
                    {
                        tracing::info!(subject, client = %check.request.client, "a self-asserted id has changed its key");
                    }
                    Box::pin(accept_unsigned(&attempt, *signed.key(), Proof::SelfAsserted)).await
                }
                Err(failure) => check.fail(Proof::Failed(failure), Some(attempt.stamp())),
            }
        })
    }
}

async fn accept_signed(attempt: &Attempt<'_>, signed_by: SignedBy<'_>) -> Result<Proof, Failure> {
    let (check, SignedBy { signer, sequence, report }) = (attempt.check, signed_by);
    check.use_nonce(&signer, attempt.stamp(), check.now()).await.inspect_err(|failure| {
        if failure.outcome == Outcome::NonceReused {
            check.resources.registries.report(check.subject, failure.outcome.as_str(), None);
        }
    })?;
    if forward_only::has_state(attempt, sequence, &signer.source)
        && let Err(failure) = Box::pin(forward_only::advance(attempt, sequence)).await?
    {
        return Ok(Proof::Failed(failure));
    }
    if let Some(report) = report {
        let report = SignedReport { signer: signer.clone(), breach: report.breach.clone(), ts: report.ts };
        check.note(|findings| findings.self_report = Some(report));
    }
    let Some(breach) = attempt.other_letter(&signer) else { return Ok(Proof::Signed(signer)) };
    let detail = format!("aloi-hash is not the hash of the letter in the key's record ({breach})");
    let breach = signer.letter().map(|_| breach);
    check.note(|findings| findings.wrong_letter = Some(WrongLetter { signer, breach }));
    Ok(Proof::Failed(Failure::new(Outcome::AloiMismatch, detail)))
}

/// No key of the id has signed, so the nonce is `key`'s own.
async fn accept_unsigned(attempt: &Attempt<'_>, key: PublicKey, proof: Proof) -> Result<Proof, Failure> {
    attempt.check.request.require(Capacity::ForAll)?;
    attempt.check.use_own_nonce(&key, attempt.stamp()).await.map(|()| proof)
}

fn describe(Header { id, ts, nonce, signature, key, .. }: &Header<'_>) -> String {
    let algorithm = if matches!(signature, Signature::Ed25519(_)) { "ed25519" } else { "hmac-sha256" };
    let key = match key {
        KeyClaim::None => String::new(),
        KeyClaim::Presented(key) => format!(", pk {key}"),
        KeyClaim::OneTime { key, .. } => format!(", rpk {key}"),
    };
    format!("id {id}, alg {algorithm}, ts {ts}, nonce {nonce}{key}")
}
