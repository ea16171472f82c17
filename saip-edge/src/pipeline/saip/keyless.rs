//! Claims for which no key is pinned or published.

use saip_proto::{KeyClaim, Outcome, PublicKey, RecordName, Signature};
use saip_verify::internal::{Found, Signed, Source, Stateless};

use super::prove::{expired, mismatch};
use super::secret::no_secret;
use super::{Evidence, Saip};
use crate::pipeline::Refusal;

impl<'a> Saip<'a> {
    pub(super) async fn prove_without_key(&self, found: &Found) -> Result<Evidence<'a>, Refusal> {
        // Deleting an instance's record revokes it, and a record that cannot be read may have held a key.
        if self.is_certified() {
            return Err(self.unknown(found));
        }
        let presented = if let KeyClaim::Presented(key) = self.header.key { Some(key) } else { None };
        if found.broken.is_none() && self.is_vouched_for(found)? {
            if let Some(key) = presented {
                self.signed_by(key, false).await?;
            }
            return Ok(Evidence::Vouched(presented.unwrap_or(Signed::NO_KEY)));
        }

        let (case, first_use) = (self.case, &self.case.shared.first_use);
        let trusts_first_use = case.settings.stateless == Stateless::TrustFirstUse;
        let remembered = first_use.trusted_key(&case.name).filter(|_| trusts_first_use);
        let key = match (presented, remembered) {
            _ if matches!(self.header.signature, Signature::HmacSha256(_)) => return Err(no_secret()),
            (Some(key), Some(first)) if key != first => return Err(mismatch()),
            (Some(key), _) | (None, Some(key)) => key,
            (None, None) => return Err(self.unknown(found)),
        };
        let signed = self.signed_by(key, remembered.is_some()).await?;
        let trusted = match remembered {
            None if trusts_first_use => first_use.trust(&case.name, &signed).await.map_err(|error| {
                if case.shared.report.may_log(Outcome::TempError) {
                    tracing::error!("cannot store a key: {error:#}");
                }
                Refusal::temporary("the key could not be stored")
            })?,
            remembered => remembered,
        };
        match trusted {
            Some(first) if first == key => Ok(Evidence::plain(signed, Source::Nowhere, None)),
            Some(_) => Err(mismatch()),
            None => Ok(Evidence::SelfAsserted(signed)),
        }
    }

    pub(super) async fn signed_by(&self, key: PublicKey, is_known: bool) -> Result<Signed, Refusal> {
        let Signature::Ed25519(signature) = self.header.signature else {
            return Err(self.invalid("pk verifies only alg=\"ed25519\""));
        };
        self.case.check(key, is_known, &self.claim.signed, signature).await?.ok_or_else(|| self.bad_signature())
    }

    /// Whether the client has the vendor's certificate, or is in its networks. It is an error to be outside them.
    fn is_vouched_for(&self, found: &Found) -> Result<bool, Refusal> {
        let case = self.case;
        if case.subject.domain().is_some_and(|domain| case.is_certified_for(domain)) {
            return Ok(true);
        }
        match self.is_inside(&found.networks) {
            Some(true) => Ok(true),
            None => Ok(false),
            Some(false) => {
                let ends = found.networks.iter().map(|record| record.expires.unwrap_or(u64::MAX));
                let outside =
                    format!("the vendor publishes no key, and {} is outside its `ip` and `asn`", case.request.client);
                let lapsed = ends.max().filter(|end| *end < case.now.unix());
                Err(lapsed.map_or_else(|| Refusal::new(Outcome::DelegationInvalid, outside), expired))
            }
        }
    }

    pub(super) fn unknown(&self, found: &Found) -> Refusal {
        let is_certified = self.is_certified();
        let forms = [RecordName::TypeAndInstance, RecordName::Instance, RecordName::Vendor];
        let names: Vec<_> =
            forms[..if is_certified { 2 } else { 3 }].iter().filter_map(|form| form.of(self.case.subject)).collect();
        let detail = match &found.broken {
            Some((name, fault)) => format!("the record at {name} cannot be used: {fault}"),
            None if self.case.subject.domain().is_none() => {
                format!(
                    "this site knows no domain or key for the vendor `{}`; use an id like acme.example.crawler.x",
                    self.case.subject.vendor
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
