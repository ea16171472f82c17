//! Signatures under a shared secret, plain or rolling.

use saip_proto::{KeyClaim, Outcome, Signature};

use super::attempt::{Attempt, Shown, mismatch, no_secret};
use super::forward_only;
use crate::batch::Signed;
use crate::failure::Failure;
use crate::keys::{Found, SharedSecret};

pub fn may_be_rolling(attempt: &Attempt<'_>, found: &Found) -> bool {
    attempt.header.key == KeyClaim::None && found.secrets.iter().any(|secret| secret.is_rolling)
}

pub async fn prove<'a>(attempt: &Attempt<'a>, found: &Found) -> Result<Shown<'a>, Failure> {
    let is_hmac = matches!(attempt.header.signature, Signature::HmacSha256(_));
    let mut secrets: Vec<_> = found.secrets.iter().filter(|secret| is_hmac || secret.is_rolling).collect();
    secrets.sort_by_key(|secret| !attempt.is_new(secret.version.as_ref()));
    match attempt.header.key {
        _ if secrets.is_empty() && is_hmac => return Err(no_secret()),
        _ if secrets.is_empty() || attempt.is_certified() => {
            let detail = "this site holds only a shared secret for the id; sign with hmac-sha256";
            return Err(Failure::new(Outcome::KeyUnknown, detail));
        }
        KeyClaim::Presented(_) if is_hmac => return Err(mismatch()),
        _ => {}
    }
    for secret in &secrets {
        if let Some((signed, sequence)) = signed_under(attempt, secret).await? {
            if matches!(attempt.header.key, KeyClaim::Presented(key) if key != *signed.key()) {
                return Err(mismatch());
            }
            attempt.check_version(secret.version.as_ref())?;
            forward_only::start_from(attempt, secret);
            return Ok(Shown::plain(signed, found.source.clone(), sequence));
        }
    }
    if attempt.header.sequence.is_some_and(|named| secrets.iter().all(|secret| named < secret.start)) {
        let detail = "that number is from before the instance's last renegotiation; sign with the new seed";
        return Err(Failure::new(Outcome::SequenceInvalid, detail));
    }
    if attempt.header.sequence.is_some() || !secrets.iter().any(|secret| secret.is_rolling) {
        return Err(attempt.bad_signature());
    }
    let detail = "sig verifies under no rolling key that is accepted now; send `seq` to learn whether it is the number or the signature";
    Err(Failure::new(Outcome::SequenceInvalid, detail).with(attempt.signed_string()))
}

/// The proof, and the number of the rolling key.
async fn signed_under(attempt: &Attempt<'_>, shared: &SharedSecret) -> Result<Option<(Signed, Option<u64>)>, Failure> {
    let check = attempt.check;
    let message = &attempt.fields.signed;
    if let (false, Signature::HmacSha256(tag)) = (shared.is_rolling, &attempt.header.signature) {
        return Ok(Signed::by_secret(&shared.secret, message, tag).map(|signed| (signed, None)));
    }
    let (window, named_or_last) = match attempt.header.sequence {
        Some(named) => (0..0, Some(named)),
        None => {
            let instance = forward_only::state(attempt).await?.merged(shared.floor());
            (instance.window(check.settings.sequence_window), instance.next.checked_sub(1))
        }
    };
    for number in window.chain(named_or_last).filter(|number| *number >= shared.start) {
        let key = || shared.secret.rolling_key(attempt.header.id, number);
        let signed = match attempt.header.signature {
            Signature::HmacSha256(tag) => Signed::by_rolling_key(&key(), message, &tag),
            Signature::Ed25519(signature) => {
                let public = key().public_key();
                check.verify(public, false, message, signature).await?
            }
            _ => None,
        };
        if let Some(signed) = signed {
            return Ok(Some((signed, Some(number))));
        }
    }
    Ok(None)
}
