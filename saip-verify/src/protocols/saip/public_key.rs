//! Signatures under a pinned or published key, or under a one-time key that it has certified.

use std::rc::Rc;

use saip_proto::{Class, KeyClaim};

use super::attempt::{Attempt, Shown, SignedBy, expired, mismatch};
use super::{networks, terms};
use crate::batch::Signed;
use crate::failure::Failure;
use crate::keys::{Candidate, Found, Source};
use crate::proof::Signer;

pub async fn prove<'a>(attempt: &Attempt<'a>, found: &mut Found, signature: [u8; 64]) -> Result<Shown<'a>, Failure> {
    let check = attempt.check;
    let (keys, message) = (found.keys.clone(), &attempt.fields.signed);
    let (signed, master) = match attempt.header.key {
        KeyClaim::OneTime { key, certificate } => {
            // The certificate first: its key has a table, and a forger gets no further.
            let certified = attempt.header.certified_bytes(&key, check.request.context).into();
            let wrong = || {
                attempt.invalid("rcert is not the instance key's signature over rpk, id, ts, nonce, method and path")
            };
            let certifier = signer_among(attempt, keys.iter(), &certified, certificate).await?.ok_or_else(wrong)?;
            let signed = check.verify(key, false, message, signature).await?;
            signed.map(|_| certifier).ok_or_else(|| attempt.invalid("sig does not verify under rpk"))?
        }
        KeyClaim::Presented(key) if keys.iter().all(|candidate| candidate.key != key) => return Err(mismatch()),
        claim => {
            let named =
                keys.iter().filter(|candidate| claim == KeyClaim::None || claim == KeyClaim::Presented(candidate.key));
            signer_among(attempt, named, message, signature).await?.ok_or_else(|| attempt.bad_signature())?
        }
    };
    let (terms, mut ceiling) = (master.terms.clone(), Class::Verified);
    if found.source != Source::Pinned {
        let binding = terms.as_ref().and_then(|terms| terms.mac);
        if binding.is_some() || attempt.header.mac.is_some() {
            Box::pin(terms::check_mac(attempt, binding, master.key)).await?;
        }
        ceiling = networks::ceiling(attempt, terms.as_ref(), found).await;
    }
    let report = match terms::report_under(attempt, master) {
        Some(report) => Some(Box::pin(terms::check_report(attempt, report, master.key)).await?),
        None => None,
    };
    let signer = Signer { signed, source: found.source.clone(), terms, ceiling };
    Ok(Shown::Signed(SignedBy { signer, sequence: None, report }))
}

/// Tries the keys in turn, the likeliest first. One that has ended refuses the request.
pub async fn signer_among<'k>(
    attempt: &Attempt<'_>,
    keys: impl Iterator<Item = &'k Candidate> + Clone,
    message: &Rc<[u8]>,
    signature: [u8; 64],
) -> Result<Option<(Signed, &'k Candidate)>, Failure> {
    let check = attempt.check;
    let lapsed = |candidate: &Candidate| candidate.expires.filter(|expires| *expires < check.now());
    if let Some(latest) = keys.clone().try_fold(0, |latest, candidate| Some(lapsed(candidate)?.max(latest))) {
        return Err(expired(latest));
    }
    // One key may stand in two records, as while its letter is being changed.
    let rank = |candidate: &Candidate| {
        let letter = candidate.terms.as_ref().and_then(|terms| terms.letter.as_ref());
        let has_other_letter = letter.map(|letter| letter.hash()) != attempt.header.letter_hash.as_ref();
        2 * u8::from(has_other_letter) + u8::from(!attempt.is_new(candidate.version()))
    };
    for turn in 0..4 {
        for candidate in keys.clone().filter(|candidate| rank(candidate) == turn) {
            if let Some(signed) = check.verify(candidate.key, true, message, signature).await? {
                attempt.check_version(candidate.version())?;
                return lapsed(candidate).map_or(Ok(Some((signed, candidate))), |at| Err(expired(at)));
            }
        }
    }
    Ok(None)
}
