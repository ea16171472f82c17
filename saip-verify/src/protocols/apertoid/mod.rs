//! ApertoID's steps from a header to a proof: time, records, body, signature and nonce.

use futures_util::future::LocalBoxFuture;
use http::HeaderName;
use saip_proto::apertoid::{Declaration, Header, Policy, TYPE};
use saip_proto::web_bot_auth::Message;
use saip_proto::{Outcome, PublicKey};

use crate::batch::Signed;
use crate::check::Check;
use crate::failure::{Failure, Hint};
use crate::keys::ApertoSearch;
use crate::name::Name;
use crate::proof::{Proof, Signer};
use crate::protocol::{Claim, Protocol, single_header};
use crate::replay::Stamp;
use crate::settings::Settings;
use crate::steps;

static HEADER: HeaderName = HeaderName::from_static("apertoid-signature");

pub static PROTOCOL: Protocol = Protocol {
    name: TYPE,
    headers: &["apertoid-signature"],
    scheme: None,
    offers: |_| Vec::new(),
    read: |request, _, claims| {
        let value = single_header(request.headers, &HEADER, "ApertoID-Signature")?.unwrap_or_default();
        claims.push(Box::new(Header::parse(value).map_err(|error| error.to_string())?));
        Ok(())
    },
};

impl Claim for Header {
    fn name(&self, settings: &Settings) -> Name {
        Name::new(&[&self.domain, TYPE, &self.selector].join("."), &settings.vendors)
    }

    fn check<'a>(&'a self, check: &'a Check<'a>) -> LocalBoxFuture<'a, Result<Proof, Failure>> {
        Box::pin(prove(check, self))
    }
}

async fn prove(check: &Check<'_>, header: &Header) -> Result<Proof, Failure> {
    let Header { domain, selector, ts, nonce, .. } = header;
    steps::note("header", || format!("d {domain}, s {selector}, t {ts}, n {nonce}"));
    let (stamp, window) = (Stamp { id: check.name.reported(), nonce, ts: *ts }, check.settings.windows.apertoid);
    check.require_time("t", *ts, window)?;
    if let Err(failure) = check.require_https("ApertoID") {
        return check.fail(Proof::Failed(failure), Some(stamp));
    }
    let mut search = ApertoSearch::new(&check.resources.dns, domain, check.reputation);
    let (policy, declarations) = match check.settings.pinned.keys_of_type(check.subject) {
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
        Ok(declarations) => signer_among(check, &declarations, header).await,
        Err(failure) => Err(failure.into()),
    };
    let failure = match signed {
        Ok(signed) => {
            check.resources.dns.prove(search.unproven);
            let signer = Signer::plain(signed);
            return check.use_nonce_after_wait(&signer, stamp, window).await.map(|()| Proof::Signed(signer));
        }
        Err(failure) => failure,
    };
    match failure.outcome {
        // Part of the body may be gone, so the request cannot be served.
        Outcome::Revoked | Outcome::BodyTooLarge | Outcome::Malformed | Outcome::TempError => {
            check.charge_sender();
            Err(failure)
        }
        _ if policy == Policy::Reject => check.fail(Proof::Failed(failure), Some(stamp)),
        _ => check.fail(Proof::Tolerated(failure), Some(stamp)),
    }
}

async fn signer_among(check: &Check<'_>, declarations: &[Declaration], header: &Header) -> Result<Signed, Failure> {
    let keys = || declarations.iter().filter_map(|declaration| Some((declaration.key?, declaration)));
    let is_live =
        |(_, declaration): &(PublicKey, &Declaration)| declaration.expires.is_none_or(|end| end >= check.now());
    match keys().map(|(_, declaration)| declaration.expires).max() {
        None => {
            return Err(Failure::new(
                Outcome::KeyUnknown,
                "the agent's record has no `pk`, and nothing passes without a signature",
            ));
        }
        Some(Some(end)) if !keys().any(|key| is_live(&key)) => {
            return Err(Failure::new(
                Outcome::Expired,
                format!("the agent's record expired at {end}; publish a later exp"),
            ));
        }
        _ => {}
    }
    let Message { method, target, .. } = check.request.message();
    let string = header.signed_string(method, target, &check.request.body.digests().await?.sha256);
    steps::note("signed string", || string.clone());
    let message = string.as_bytes().into();
    for (key, declaration) in keys().filter(is_live) {
        let Some(signed) = check.verify(key, true, &message, header.signature).await? else { continue };
        let old = check
            .resources
            .recent
            .last_keys
            .of(check.name.reported(), check.now())
            .filter(|old| keys().all(|(key, _)| key != *old));
        if let Some((old, rollover)) = old.zip(declaration.rollover)
            && check.verify(old, false, &key.as_bytes()[..].into(), rollover.0).await?.is_none()
        {
            return Err(Failure::new(Outcome::KeyMismatch, "`prev` is not the last key's signature over the new one"));
        }
        check.resources.recent.last_keys.note(check.name.reported(), &header.domain, &signed, check.now());
        tracing::debug!(subject = check.name.reported(), url = declaration.url, "the agent declares where it runs");
        return Ok(signed);
    }
    let detail =
        "sig does not verify; sign the string in `signed_string`, with the target and body exactly as they are sent";
    Err(Failure::new(Outcome::SigInvalid, detail).with(Hint::SignedString(string)))
}
