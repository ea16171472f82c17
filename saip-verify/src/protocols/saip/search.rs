//! Finds a claim's keys, and picks the way of proving it that they call for.

use saip_proto::{Outcome, Signature};

use super::attempt::{Attempt, Shown};
use super::{delegation, keyless, public_key, secret};
use crate::check::lookup_failure;
use crate::failure::Failure;
use crate::keys::{self, FlawedRecord, Found, RefreshReason, Search, Source};

pub async fn prove<'a>(attempt: &Attempt<'a>) -> Result<Shown<'a>, Failure> {
    let check = attempt.check;
    let mut may_refresh = true;
    loop {
        let mut found = find(attempt).await?;
        let shown = weigh(attempt, &mut found).await;
        if let Source::Record { name, .. } = &found.source
            && let Some(reason) = refresh_reason(attempt, &found, &shown).filter(|_| std::mem::take(&mut may_refresh))
            && let Some(refreshed) = check.resources.dns.refresh(name, check.subject.vendor, reason, check.reputation)
            && !matches!(reason, RefreshReason::ComingVersion)
        {
            Box::pin(refreshed).await;
            continue;
        }
        if matches!(shown, Ok(Shown::Signed(_) | Shown::Vouched(_))) {
            check.resources.dns.prove(found.unproven);
            if let Source::Registry(place) = found.source {
                check.resources.registries.prove(place, check.subject);
            }
        }
        return shown.map_err(|failure| with_flaw(failure, found.flawed));
    }
}

/// The key that a request lacks may be in a record that cannot be used, even if another key was found.
fn with_flaw(failure: Failure, flawed: Option<FlawedRecord>) -> Failure {
    let may_lack_key = [Outcome::SigInvalid, Outcome::KeyMismatch, Outcome::Expired, Outcome::DelegationInvalid];
    match flawed.filter(|_| may_lack_key.contains(&failure.outcome)) {
        Some(flawed) => Failure { detail: format!("{}; also, {flawed}", failure.detail).into(), ..failure },
        None => failure,
    }
}

async fn find(attempt: &Attempt<'_>) -> Result<Found, Failure> {
    let check = attempt.check;
    let search =
        Search { subject: check.subject, may_use_vendor_record: !attempt.is_certified(), reputation: check.reputation };
    if attempt.header.token.is_none() {
        let mut found = check.find_keys(search).await?;
        // A record that cannot be read may have held a key.
        if found.source == Source::Nowhere
            && !found.has_passed_broken_record
            && !check.resources.registries.all().is_empty()
        {
            Box::pin(check.resources.registries.find(&check.resources.dns, search, &mut found))
                .await
                .map_err(|no| Failure::new(no.outcome, no.cause))?;
        }
        return Ok(found);
    }
    Box::pin(keys::find_vendor_wide(&check.settings.pinned, &check.resources.dns, search))
        .await
        .map_err(|(name, error)| lookup_failure(&name, &error))
}

/// Why the cached record may be out of date.
fn refresh_reason(attempt: &Attempt<'_>, found: &Found, shown: &Result<Shown<'_>, Failure>) -> Option<RefreshReason> {
    let is_known = |new| found.keys.iter().any(|candidate| candidate.version() == Some(new));
    let names_unknown_version = attempt.fields.rotation.as_ref().is_some_and(|rotation| !is_known(&rotation.new));
    match shown {
        Ok(Shown::Signed(by)) if attempt.other_letter(&by.signer).is_some() => Some(RefreshReason::OtherLetter),
        Ok(_) => names_unknown_version.then_some(RefreshReason::ComingVersion),
        Err(failure) => {
            (names_unknown_version && failure.outcome != Outcome::TempError).then_some(RefreshReason::UnknownVersion)
        }
    }
}

async fn weigh<'a>(attempt: &Attempt<'a>, found: &mut Found) -> Result<Shown<'a>, Failure> {
    match (attempt.header.token, attempt.header.signature) {
        (Some(token), _) => Box::pin(delegation::prove(attempt, token, found)).await,
        _ if found.source == Source::Nowhere => Box::pin(keyless::prove(attempt, found)).await,
        (None, Signature::Ed25519(signature)) if !found.keys.is_empty() => {
            match public_key::prove(attempt, found, signature).await {
                Err(failure) if failure.outcome == Outcome::SigInvalid && secret::may_be_rolling(attempt, found) => {
                    Box::pin(secret::prove(attempt, found)).await
                }
                shown => shown,
            }
        }
        _ => Box::pin(secret::prove(attempt, found)).await,
    }
}
