//! Claims for which no key is pinned or published.

use saip_proto::{KeyClaim, Outcome, Signature};

use super::attempt::{Attempt, Shown, expired, mismatch, no_secret};
use super::networks;
use crate::batch::Signed;
use crate::failure::Failure;
use crate::keys::{Found, Source, Stateless};

pub async fn prove<'a>(attempt: &Attempt<'a>, found: &Found) -> Result<Shown<'a>, Failure> {
    let check = attempt.check;
    // Deleting an instance's record revokes it, and a record that cannot be read may have held a key.
    if attempt.is_certified() {
        return Err(attempt.unknown(found));
    }
    let presented = if let KeyClaim::Presented(key) = attempt.header.key { Some(key) } else { None };
    if !found.has_passed_broken_record && is_vouched_for(attempt, found)? {
        if let Some(key) = presented {
            attempt.signed_by(key, false).await?;
        }
        return Ok(Shown::Vouched(presented.unwrap_or(Signed::NO_KEY)));
    }

    let first_use = &check.resources.first_use;
    let trusts_first_use = check.settings.stateless == Stateless::TrustFirstUse;
    // A key that was trusted under a short vendor still binds the id once that vendor has a domain.
    let names = [check.name.reported(), check.name.id()];
    let remembered = names.iter().find_map(|name| first_use.trusted_key(name)).filter(|_| trusts_first_use);
    let key = match (presented, remembered) {
        _ if matches!(attempt.header.signature, Signature::HmacSha256(_)) => return Err(no_secret()),
        (Some(key), Some(first)) if key != first => return Err(mismatch()),
        (Some(key), _) | (None, Some(key)) => key,
        (None, None) => return Err(attempt.unknown(found)),
    };
    let signed = attempt.signed_by(key, remembered.is_some()).await?;
    let trusted = match remembered {
        None if trusts_first_use => {
            check.resources.trust(names[0], *signed.key(), check.request.client).await.map_err(|error| {
                if check.resources.recent.sender_log.admits() {
                    tracing::error!("cannot store a key: {error:#}");
                }
                Failure::temporary("the key could not be stored")
            })?
        }
        remembered => remembered,
    };
    match trusted {
        Some(first) if first == key => Ok(Shown::plain(signed, Source::Nowhere, None)),
        Some(_) => Err(mismatch()),
        None => Ok(Shown::SelfAsserted(signed)),
    }
}

/// Whether the client has the vendor's certificate, or is in its networks. It is an error to be outside them.
fn is_vouched_for(attempt: &Attempt<'_>, found: &Found) -> Result<bool, Failure> {
    let check = attempt.check;
    if check.subject.domain().is_some_and(|domain| check.request.is_certified_for(domain)) {
        return Ok(true);
    }
    match networks::is_inside(attempt, &found.networks) {
        Some(true) => Ok(true),
        None => Ok(false),
        Some(false) => {
            let ends = found.networks.iter().map(|record| record.expires.unwrap_or(u64::MAX));
            let outside =
                format!("the vendor publishes no key, and {} is outside its `ip` and `asn`", check.request.client);
            let lapsed = ends.max().filter(|end| *end < check.now());
            Err(lapsed.map_or_else(|| Failure::new(Outcome::DelegationInvalid, outside), expired))
        }
    }
}
