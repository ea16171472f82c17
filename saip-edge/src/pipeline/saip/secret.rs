//! Signatures under a shared secret, plain or rolling.

use saip_proto::{KeyClaim, Outcome, Signature};
use saip_verify::internal::{Found, SharedSecret, Signed};

use super::prove::mismatch;
use super::{Evidence, Saip};
use crate::pipeline::Refusal;

impl<'a> Saip<'a> {
    pub(super) fn may_be_rolling(&self, found: &Found) -> bool {
        self.header.key == KeyClaim::None && found.secrets.iter().any(|secret| secret.is_rolling)
    }

    pub(super) async fn prove_with_secrets(&self, found: &Found) -> Result<Evidence<'a>, Refusal> {
        let is_hmac = matches!(self.header.signature, Signature::HmacSha256(_));
        let mut secrets: Vec<_> = found.secrets.iter().filter(|secret| is_hmac || secret.is_rolling).collect();
        secrets.sort_by_key(|secret| !self.is_new(secret.version.as_ref()));
        match self.header.key {
            _ if secrets.is_empty() && is_hmac => return Err(no_secret()),
            _ if secrets.is_empty() || self.is_certified() => {
                let detail = "this site holds only a shared secret for the id; sign with hmac-sha256";
                return Err(Refusal::new(Outcome::KeyUnknown, detail));
            }
            KeyClaim::Presented(_) if is_hmac => return Err(mismatch()),
            _ => {}
        }
        for secret in &secrets {
            if let Some((signed, sequence)) = self.signed_under(secret).await? {
                if matches!(self.header.key, KeyClaim::Presented(key) if key != *signed.key()) {
                    return Err(mismatch());
                }
                self.check_version(secret.version.as_ref())?;
                self.start_from(secret);
                return Ok(Evidence::plain(signed, found.source.clone(), sequence));
            }
        }
        if self.header.sequence.is_some_and(|named| secrets.iter().all(|secret| named < secret.start)) {
            let detail = "that number is from before the instance's last renegotiation; sign with the new seed";
            return Err(Refusal::new(Outcome::SequenceInvalid, detail));
        }
        if self.header.sequence.is_some() || !secrets.iter().any(|secret| secret.is_rolling) {
            return Err(self.bad_signature());
        }
        let detail = "sig verifies under no rolling key that is accepted now; send `seq` to learn whether it is the number or the signature";
        Err(Refusal::new(Outcome::SequenceInvalid, detail).with(self.signed_string()))
    }

    /// The proof, and the number of the rolling key.
    async fn signed_under(&self, shared: &SharedSecret) -> Result<Option<(Signed, Option<u64>)>, Refusal> {
        let message = &self.claim.signed;
        if let (false, Signature::HmacSha256(tag)) = (shared.is_rolling, &self.header.signature) {
            return Ok(Signed::by_secret(&shared.secret, message, tag).map(|signed| (signed, None)));
        }
        let (window, named_or_last) = match self.header.sequence {
            Some(named) => (0..0, Some(named)),
            None => {
                let instance = self.instance().await?.merged(shared.floor());
                (instance.window(self.case.settings.sequence_window), instance.next.checked_sub(1))
            }
        };
        for number in window.chain(named_or_last).filter(|number| *number >= shared.start) {
            let key = || shared.secret.rolling_key(self.header.id, number);
            let signed = match self.header.signature {
                Signature::HmacSha256(tag) => Signed::by_rolling_key(&key(), message, &tag),
                Signature::Ed25519(signature) => {
                    let public = key().public_key();
                    self.case.check(public, false, message, signature).await?
                }
                _ => None,
            };
            if let Some(signed) = signed {
                return Ok(Some((signed, Some(number))));
            }
        }
        Ok(None)
    }
}

pub(super) fn no_secret() -> Refusal {
    Refusal::new(Outcome::KeyUnknown, "this site holds no shared secret for the id; sign with ed25519")
}
