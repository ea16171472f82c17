//! ApertoID's steps from a header to a proof: time, records, body, signature and nonce.

use saip_proto::apertoid::{Declaration, Header, Policy};
use saip_proto::web_bot_auth::Message;
use saip_proto::{Outcome, PublicKey};
use saip_verify::internal::{ApertoSearch, Signed, Stamp, steps};

use super::case::Bound;
use super::{Case, Hint, Proof, Refusal};

impl Case<'_> {
    pub(super) async fn establish_apertoid(&self, header: &Header) -> Result<Proof, Refusal> {
        let Header { domain, selector, ts, nonce, .. } = header;
        steps::note("header", || format!("d {domain}, s {selector}, t {ts}, n {nonce}"));
        let (stamp, window) = (Stamp { id: &self.name, nonce, ts: *ts }, self.settings.windows.apertoid);
        self.check_time("t", *ts, window)?;
        if let Err(failure) = self.require_https("ApertoID") {
            return self.fail(Proof::Failed(failure), Some(stamp));
        }
        let mut search = ApertoSearch::new(&self.shared.dns, domain, self.reputation);
        let (policy, declarations) = match self.settings.pinned.keys_of_type(self.subject) {
            pinned if !pinned.is_empty() => {
                let declare = |key| Declaration { url: String::new(), key: Some(key), expires: None, rollover: None };
                (Policy::Reject, Ok(pinned.into_iter().map(declare).collect()))
            }
            _ => match search.policy().await {
                Ok(policy) => (policy, search.declarations(selector).await),
                Err(failure) => (Policy::Reject, Err(failure)),
            },
        };
        let signed = match declarations {
            Ok(declarations) => self.signer_among(&declarations, header).await,
            Err(failure) => Err(failure.into()),
        };
        self.obey_new_rules()?;
        let failure = match signed {
            Ok(signed) => {
                self.shared.dns.prove(search.unproven);
                let bound = Bound::plain(signed);
                return self.use_nonce(&bound, stamp, window).await.map(|()| Proof::Bound(bound));
            }
            Err(failure) => failure,
        };
        match failure.outcome {
            // Part of the body may be gone, so the request cannot be served.
            Outcome::Revoked | Outcome::BodyTooLarge | Outcome::Malformed | Outcome::TempError => {
                self.charge_sender();
                Err(failure)
            }
            _ if policy == Policy::Reject => self.fail(Proof::Failed(failure), Some(stamp)),
            _ => self.fail(self.with_user_agent(Proof::Tolerated(failure)).await, Some(stamp)),
        }
    }

    async fn signer_among(&self, declarations: &[Declaration], header: &Header) -> Result<Signed, Refusal> {
        let keys = || declarations.iter().filter_map(|declaration| Some((declaration.key?, declaration)));
        let is_live =
            |(_, declaration): &(PublicKey, &Declaration)| declaration.expires.is_none_or(|end| end >= self.now.unix());
        match keys().map(|(_, declaration)| declaration.expires).max() {
            None => {
                return Err(Refusal::new(
                    Outcome::KeyUnknown,
                    "the agent's record has no `pk`, and nothing passes without a signature",
                ));
            }
            Some(Some(end)) if !keys().any(|key| is_live(&key)) => {
                return Err(Refusal::new(
                    Outcome::Expired,
                    format!("the agent's record expired at {end}; publish a later exp"),
                ));
            }
            _ => {}
        }
        let Message { method, target, .. } = self.request.message();
        let string = header.signed_string(method, target, &self.request.body.digests().await?.sha256);
        steps::note("signed string", || string.clone());
        let message = string.as_bytes().into();
        for (key, declaration) in keys().filter(is_live) {
            let Some(signed) = self.check(key, true, &message, header.signature).await? else { continue };
            let old =
                self.shared.last_keys.of(&self.name, self.now.unix()).filter(|old| keys().all(|(key, _)| key != *old));
            if let Some((old, rollover)) = old.zip(declaration.rollover)
                && self.check(old, false, &key.as_bytes()[..].into(), rollover.0).await?.is_none()
            {
                return Err(Refusal::new(
                    Outcome::KeyMismatch,
                    "`prev` is not the last key's signature over the new one",
                ));
            }
            self.shared.last_keys.note(&self.name, &signed, self.now.unix());
            tracing::debug!(subject = self.name, url = declaration.url, "the agent declares where it runs");
            return Ok(signed);
        }
        let detail = "sig does not verify; sign the string in `signed_string`, with the target and body exactly as they are sent";
        Err(Refusal::new(Outcome::SigInvalid, detail).with(Hint::SignedString(string)))
    }
}
