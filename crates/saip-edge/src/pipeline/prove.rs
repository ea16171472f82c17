//! Finds a claim's keys and checks its signatures.

use std::rc::Rc;

use saip_proto::{KeyClaim, Outcome, PublicKey, RecordName};

use super::{Case, Hint, Refusal};
use crate::keys::{self, Candidate, Found, Search, Source, Stateless};
use crate::verify::{Job, Shed, Signed};

pub(super) enum Proof {
    /// A key that is bound to the subject signed the request, or certified the key that did.
    Bound(Signed, Source),
    /// The key in the header signed the request, and no key is known for the subject.
    SelfAsserted(Signed),
}

impl Case<'_> {
    pub(super) async fn prove(&self) -> Result<Proof, Refusal> {
        let signature = self.claim.signature.ok_or_else(|| {
            Refusal::new(Outcome::KeyUnknown, "this site holds no shared secret for the id; sign with ed25519")
        })?;
        let is_certified = matches!(self.claim.key, KeyClaim::OneTime { .. });
        let found = self
            .find_keys(Search { subject: self.subject, may_use_vendor_record: !is_certified, standing: self.standing })
            .await?;
        if found.keys.is_empty() {
            return self.prove_without_published_key(&found, signature).await;
        }

        let signed = match (self.claim.key, &self.claim.certified) {
            (KeyClaim::OneTime { key, certificate }, Some(certified)) => {
                // The certificate first: its key has a table, and a forger gets no further.
                let wrong = || {
                    self.invalid("rcert is not the instance key's signature over rpk, id, ts, nonce, method and path")
                };
                let certifier = self.signer_among(&found.keys, certified, certificate).await?.ok_or_else(wrong)?;
                self.check(key, false, &self.claim.signed, signature)
                    .await?
                    .ok_or_else(|| self.invalid("sig does not verify under rpk"))?;
                certifier
            }
            (KeyClaim::Presented(key), _) => {
                let named = found.keys.iter().find(|candidate| candidate.key == key).ok_or_else(mismatch)?;
                self.signer_among(&[*named], &self.claim.signed, signature)
                    .await?
                    .ok_or_else(|| self.bad_signature())?
            }
            _ => self
                .signer_among(&found.keys, &self.claim.signed, signature)
                .await?
                .ok_or_else(|| self.bad_signature())?,
        };
        self.shared.dns.prove(found.unproven);
        Ok(Proof::Bound(signed, found.source))
    }

    pub(super) async fn find_keys(&self, search: Search<'_>) -> Result<Found, Refusal> {
        let found = keys::find(&self.settings.pinned, &self.shared.dns, search).await;
        found.map_err(|(name, error)| Refusal::temporary(format!("cannot look up {name} just now: {error}")))
    }

    async fn prove_without_published_key(&self, found: &Found, signature: [u8; 64]) -> Result<Proof, Refusal> {
        let first_use = &self.shared.first_use;
        let trusts_first_use = self.settings.stateless == Stateless::TrustFirstUse;
        let remembered = first_use.trusted_key(self.name).filter(|_| trusts_first_use);
        let key = match (self.claim.key, remembered) {
            (KeyClaim::Presented(key), Some(first)) if key != first => return Err(mismatch()),
            (KeyClaim::Presented(key), _) | (KeyClaim::None, Some(key)) => key,
            _ => return Err(self.unknown(found)),
        };
        let signed = self
            .check(key, remembered.is_some(), &self.claim.signed, signature)
            .await?
            .ok_or_else(|| self.bad_signature())?;

        let trusted = match remembered {
            None if trusts_first_use => first_use.trust(self.name, &signed).await.map_err(|error| {
                if self.shared.report.may_log(Outcome::TempError) {
                    tracing::error!("cannot store a key: {error:#}");
                }
                Refusal::temporary("the key could not be stored")
            })?,
            remembered => remembered,
        };
        match trusted {
            Some(first) if first == key => Ok(Proof::Bound(signed, Source::Nowhere)),
            Some(_) => Err(mismatch()),
            None => Ok(Proof::SelfAsserted(signed)),
        }
    }

    /// Tries the keys in turn. One that has expired refuses the request.
    async fn signer_among(
        &self,
        keys: &[Candidate],
        message: &Rc<[u8]>,
        signature: [u8; 64],
    ) -> Result<Option<Signed>, Refusal> {
        let lapsed = |candidate: &Candidate| candidate.expires.filter(|expires| *expires < self.now.unix());
        let expired =
            |at| Refusal::new(Outcome::Expired, format!("the key's DNS record expired at {at}; publish a later exp"));
        if let Some(latest) = keys.iter().try_fold(0, |latest, candidate| Some(lapsed(candidate)?.max(latest))) {
            return Err(expired(latest));
        }
        for candidate in keys {
            if let Some(signed) = self.check(candidate.key, true, message, signature).await? {
                return lapsed(candidate).map_or(Ok(Some(signed)), |at| Err(expired(at)));
            }
        }
        Ok(None)
    }

    async fn check(
        &self,
        key: PublicKey,
        is_known: bool,
        message: &Rc<[u8]>,
        signature: [u8; 64],
    ) -> Result<Option<Signed>, Refusal> {
        let verdict = self
            .pipeline
            .batcher
            .verify(Job { key, is_known, message: message.clone(), signature }, self.standing)
            .await;
        verdict
            .map_err(|Shed| Refusal::temporary("the server is busy, and many signatures from this address have failed"))
    }

    fn bad_signature(&self) -> Refusal {
        self.invalid("sig does not verify; sign the string in `signed_string`, with the path exactly as it is sent")
    }

    fn invalid(&self, detail: &'static str) -> Refusal {
        Refusal::new(Outcome::SigInvalid, detail)
            .with(Hint::SignedString(String::from_utf8_lossy(&self.claim.signed).into()))
    }

    fn unknown(&self, found: &Found) -> Refusal {
        let is_certified = matches!(self.claim.key, KeyClaim::OneTime { .. });
        let forms = [RecordName::TypeAndInstance, RecordName::Instance, RecordName::Vendor];
        let names: Vec<_> =
            forms[..if is_certified { 2 } else { 3 }].iter().filter_map(|form| form.of(self.subject)).collect();
        let detail = match &found.broken {
            Some((name, fault)) => format!("the record at {name} cannot be used: {fault}"),
            None if self.subject.domain().is_none() => {
                format!(
                    "this site knows no domain or key for the vendor `{}`; use an id like acme.example.crawler.x",
                    self.subject.vendor
                )
            }
            None if names.is_empty() => "the id cannot have a DNS record that could vouch for this request".into(),
            None if is_certified => {
                format!("no key is published at {}; an rcert needs the instance's own record", names.join(" or "))
            }
            None => format!("no key is published at {}", names.join(" or ")),
        };
        Refusal::new(Outcome::KeyUnknown, detail)
    }
}

fn mismatch() -> Refusal {
    Refusal::new(Outcome::KeyMismatch, "pk is not a key that is known for this id")
}
