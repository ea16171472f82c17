//! Requests that carry a delegation token.

use std::borrow::Cow;

use saip_proto::{Class, Delegate, KeyClaim, Outcome, PublicKey, Token};

use super::attempt::{Attempt, Shown, SignedBy};
use super::{networks, public_key, terms};
use crate::failure::Failure;
use crate::keys::{Found, Source};
use crate::proof::Signer;

/// `found` has the vendor-wide keys.
pub async fn prove<'a>(attempt: &Attempt<'a>, token: &[u8], found: &Found) -> Result<Shown<'a>, Failure> {
    let token = Token::parse(token).map_err(|error| invalid(error.to_string()))?;
    let KeyClaim::Presented(key) = attempt.header.key else {
        return Err(invalid("a request with `dt` is signed by the key in its `pk`"));
    };
    check_scope(attempt, &token, key)?;
    if found.keys.is_empty() {
        return Err(match found.has_passed_broken_record {
            true => attempt.unknown(found),
            false => invalid("no vendor-wide key is known that could have signed the token"),
        });
    }
    let issuer =
        public_key::signer_among(attempt, found.keys.iter(), &token.payload().into(), *token.signature()).await?;
    let (_, issuer) = issuer.ok_or_else(|| invalid("the token is not signed by a vendor-wide key"))?;
    let is_named = token.delegation().delegate == Delegate::Key(key);
    let signed = attempt.signed_by(key, is_named).await?;
    if !is_named {
        return Ok(Shown::Vouched(key));
    }
    // The vendor's letter binds its delegates. Its MAC and networks are those of its own machines.
    if found.source != Source::Pinned {
        terms::check_mac(attempt, None, key).await?;
    }
    let report = match terms::report_under(attempt, issuer) {
        Some(report) => Some(terms::check_report(attempt, report, key).await?),
        None => None,
    };
    let signer = Signer { signed, source: found.source.clone(), terms: issuer.terms.clone(), ceiling: Class::Verified };
    Ok(Shown::Signed(SignedBy { signer, sequence: None, report }))
}

fn check_scope(attempt: &Attempt<'_>, token: &Token, key: PublicKey) -> Result<(), Failure> {
    let check = attempt.check;
    let allowed = token.delegation();
    let (now, client) = (check.now(), check.request.client);
    Err(invalid(match allowed.delegate {
        _ if !(allowed.from..=allowed.until).contains(&now) => {
            format!("the token lasts from {} until {}, and the server's time is {now}", allowed.from, allowed.until)
        }
        _ if !check.settings.vendors.resolve_pattern(&allowed.subject).matches(check.subject) => {
            format!("the token is for {}", allowed.subject.describe())
        }
        _ if !token.covers_all(check.request.paths()) => "the token's `paths` do not cover this request".into(),
        Delegate::Key(named) if named != key => "the token is for another key than `pk`".into(),
        Delegate::Network(network) if !network.contains(&client) => {
            format!("the token is for {network}, not {client}")
        }
        Delegate::Asn(_) if check.settings.asns.is_none() => {
            "the token names an ASN, and this site has no asn_file".into()
        }
        Delegate::Asn(asn) if networks::asn(attempt) != Some(asn) => {
            format!("the token is for AS{asn}, which {client} is not in")
        }
        _ => return Ok(()),
    }))
}

fn invalid(cause: impl Into<Cow<'static, str>>) -> Failure {
    Failure::new(Outcome::DelegationInvalid, cause)
}
