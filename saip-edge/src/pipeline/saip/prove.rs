//! Finds a claim's keys and checks its signatures.

use std::rc::Rc;

use saip_proto::{Class, KeyClaim, KeyVersion, Outcome, Signature};
use saip_verify::internal::{Candidate, Found, RefreshReason, Search, Signed, Source};

use super::{Evidence, Saip, Signer};
use crate::pipeline::case::{Bound, lookup_failure};
use crate::pipeline::{Hint, Refusal};

impl<'a> Saip<'a> {
    pub(super) async fn prove(&self) -> Result<Evidence<'a>, Refusal> {
        let (case, mut may_refresh) = (self.case, true);
        loop {
            let mut found = self.find().await?;
            let evidence = self.weigh(&mut found).await;
            if let Source::Record { name, .. } = &found.source
                && let Some(doubt) = self.doubt(&found, &evidence).filter(|_| std::mem::take(&mut may_refresh))
                && let Some(refreshed) = case.shared.dns.refresh(name, case.subject.vendor, doubt, case.reputation)
                && !matches!(doubt, RefreshReason::ComingVersion)
            {
                Box::pin(refreshed).await;
                continue;
            }
            if matches!(evidence, Ok(Evidence::Signer(_) | Evidence::Vouched(_))) {
                case.shared.dns.prove(found.unproven);
                if let Source::Registry(place) = found.source {
                    case.shared.registries.prove(place, case.subject);
                }
            }
            return evidence;
        }
    }

    pub(super) fn is_certified(&self) -> bool {
        matches!(self.header.key, KeyClaim::OneTime { .. })
    }

    async fn find(&self) -> Result<Found, Refusal> {
        let case = self.case;
        let search =
            Search { subject: case.subject, may_use_vendor_record: !self.is_certified(), reputation: case.reputation };
        if self.header.token.is_none() {
            let mut found = case.find_keys(search).await?;
            // A record that cannot be read may have held a key.
            if found.source == Source::Nowhere && found.broken.is_none() && !case.shared.registries.all().is_empty() {
                Box::pin(case.shared.registries.find(&case.shared.dns, search, &mut found))
                    .await
                    .map_err(|no| Refusal::new(no.outcome, no.cause))?;
            }
            return Ok(found);
        }
        Box::pin(saip_verify::internal::find_vendor_wide(&case.settings.pinned, &case.shared.dns, search))
            .await
            .map_err(lookup_failure)
    }

    /// Why the cached record may be out of date.
    fn doubt(&self, found: &Found, evidence: &Result<Evidence<'_>, Refusal>) -> Option<RefreshReason> {
        let is_known = |new| found.keys.iter().any(|candidate| candidate.version() == Some(new));
        let names_unknown_version = self.claim.rotation.as_ref().is_some_and(|rotation| !is_known(&rotation.new));
        match evidence {
            Ok(Evidence::Signer(signer)) if self.other_letter(&signer.bound).is_some() => {
                Some(RefreshReason::OtherLetter)
            }
            Ok(_) => names_unknown_version.then_some(RefreshReason::ComingVersion),
            Err(failure) => (names_unknown_version && failure.outcome != Outcome::TempError)
                .then_some(RefreshReason::UnknownVersion),
        }
    }

    async fn weigh(&self, found: &mut Found) -> Result<Evidence<'a>, Refusal> {
        match (self.header.token, self.header.signature) {
            (Some(token), _) => Box::pin(self.prove_delegation(token, found)).await,
            _ if found.source == Source::Nowhere => Box::pin(self.prove_without_key(found)).await,
            (None, Signature::Ed25519(signature)) if !found.keys.is_empty() => {
                match self.prove_with_public_keys(found, signature).await {
                    Err(failure) if failure.outcome == Outcome::SigInvalid && self.may_be_rolling(found) => {
                        Box::pin(self.prove_with_secrets(found)).await
                    }
                    evidence => evidence,
                }
            }
            _ => Box::pin(self.prove_with_secrets(found)).await,
        }
    }

    async fn prove_with_public_keys(&self, found: &mut Found, signature: [u8; 64]) -> Result<Evidence<'a>, Refusal> {
        let (keys, message) = (found.keys.clone(), &self.claim.signed);
        let (signed, master) = match self.header.key {
            KeyClaim::OneTime { key, certificate } => {
                // The certificate first: its key has a table, and a forger gets no further.
                let certified = self.header.certified_bytes(&key, self.case.request.context).into();
                let wrong = || {
                    self.invalid("rcert is not the instance key's signature over rpk, id, ts, nonce, method and path")
                };
                let certifier = self.signer_among(keys.iter(), &certified, certificate).await?.ok_or_else(wrong)?;
                let signed = self.case.check(key, false, message, signature).await?;
                signed.map(|_| certifier).ok_or_else(|| self.invalid("sig does not verify under rpk"))?
            }
            KeyClaim::Presented(key) if keys.iter().all(|candidate| candidate.key != key) => return Err(mismatch()),
            claim => {
                let named = keys
                    .iter()
                    .filter(|candidate| claim == KeyClaim::None || claim == KeyClaim::Presented(candidate.key));
                self.signer_among(named, message, signature).await?.ok_or_else(|| self.bad_signature())?
            }
        };
        let (terms, mut ceiling) = (master.terms.clone(), Class::Verified);
        if found.source != Source::Pinned {
            let binding = terms.as_ref().and_then(|terms| terms.mac);
            if binding.is_some() || self.header.mac.is_some() {
                Box::pin(self.check_mac(binding, master.key)).await?;
            }
            ceiling = self.ceiling(terms.as_ref(), found).await;
        }
        let report = match self.report_under(master) {
            Some(report) => Some(Box::pin(self.check_report(report, master.key)).await?),
            None => None,
        };
        let bound = Bound { signed, source: found.source.clone(), terms, ceiling };
        Ok(Evidence::Signer(Signer { bound, sequence: None, report }))
    }

    /// Tries the keys in turn, the likeliest first. One that has ended refuses the request.
    pub(super) async fn signer_among<'k>(
        &self,
        keys: impl Iterator<Item = &'k Candidate> + Clone,
        message: &Rc<[u8]>,
        signature: [u8; 64],
    ) -> Result<Option<(Signed, &'k Candidate)>, Refusal> {
        let lapsed = |candidate: &Candidate| candidate.expires.filter(|expires| *expires < self.case.now.unix());
        if let Some(latest) = keys.clone().try_fold(0, |latest, candidate| Some(lapsed(candidate)?.max(latest))) {
            return Err(expired(latest));
        }
        // One key may stand in two records, as while its letter is being changed.
        let rank = |candidate: &Candidate| {
            let letter = candidate.terms.as_ref().and_then(|terms| terms.letter.as_ref());
            let has_other_letter = letter.map(|letter| letter.hash()) != self.header.letter_hash.as_ref();
            2 * u8::from(has_other_letter) + u8::from(!self.is_new(candidate.version()))
        };
        for turn in 0..4 {
            for candidate in keys.clone().filter(|candidate| rank(candidate) == turn) {
                if let Some(signed) = self.case.check(candidate.key, true, message, signature).await? {
                    self.check_version(candidate.version())?;
                    return lapsed(candidate).map_or(Ok(Some((signed, candidate))), |at| Err(expired(at)));
                }
            }
        }
        Ok(None)
    }

    pub(super) fn is_new(&self, version: Option<&KeyVersion>) -> bool {
        self.claim.rotation.as_ref().is_some_and(|rotation| Some(&rotation.new) == version)
    }

    /// Refuses a key that the request itself says has ended.
    pub(super) fn check_version(&self, version: Option<&KeyVersion>) -> Result<(), Refusal> {
        match self.claim.rotation.as_ref().and_then(|rotation| rotation.fallback.as_ref()) {
            Some((old, end)) if Some(old) == version && *end < self.case.now.unix() => {
                let detail = format!("the fallback to key version {old} expired at {end}; sign with the new key");
                Err(Refusal::new(Outcome::Expired, detail))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn bad_signature(&self) -> Refusal {
        self.invalid("sig does not verify; sign the string in `signed_string`, with the path exactly as it is sent")
    }

    pub(super) fn invalid(&self, detail: &'static str) -> Refusal {
        Refusal::new(Outcome::SigInvalid, detail).with(self.signed_string())
    }

    pub(super) fn signed_string(&self) -> Hint {
        Hint::SignedString(String::from_utf8_lossy(&self.claim.signed).into())
    }
}

pub(super) fn expired(at: u64) -> Refusal {
    Refusal::new(Outcome::Expired, format!("the DNS record expired at {at}; publish a later exp"))
}

pub(super) fn mismatch() -> Refusal {
    Refusal::new(Outcome::KeyMismatch, "pk is not a key that is known for this id")
}
