//! Requests that carry a delegation token.

use std::borrow::Cow;

use saip_proto::{Class, Context, Delegate, KeyClaim, Outcome, PublicKey, Token};
use saip_verify::internal::{Found, Source};

use super::{Evidence, Saip, Signer};
use crate::pipeline::Refusal;
use crate::pipeline::case::Bound;

impl<'a> Saip<'a> {
    /// `found` has the vendor-wide keys.
    pub(super) async fn prove_delegation(&self, token: &[u8], found: &Found) -> Result<Evidence<'a>, Refusal> {
        let token = Token::parse(token).map_err(|error| invalid(error.to_string()))?;
        let KeyClaim::Presented(key) = self.header.key else {
            return Err(invalid("a request with `dt` is signed by the key in its `pk`"));
        };
        self.check_scope(&token, key)?;
        if found.keys.is_empty() {
            return Err(match &found.broken {
                Some(_) => self.unknown(found),
                None => invalid("no vendor-wide key is known that could have signed the token"),
            });
        }
        let issuer = self.signer_among(found.keys.iter(), &token.payload().into(), *token.signature()).await?;
        let (_, issuer) = issuer.ok_or_else(|| invalid("the token is not signed by a vendor-wide key"))?;
        let is_named = token.delegation().delegate == Delegate::Key(key);
        let signed = self.signed_by(key, is_named).await?;
        if !is_named {
            return Ok(Evidence::Vouched(key));
        }
        // The vendor's letter binds its delegates. Its MAC and networks are those of its own machines.
        if found.source != Source::Pinned {
            self.check_mac(None, key).await?;
        }
        let report = match self.report_under(issuer) {
            Some(report) => Some(self.check_report(report, key).await?),
            None => None,
        };
        let bound =
            Bound { signed, source: found.source.clone(), terms: issuer.terms.clone(), ceiling: Class::Verified };
        Ok(Evidence::Signer(Signer { bound, sequence: None, report }))
    }

    fn check_scope(&self, token: &Token, key: PublicKey) -> Result<(), Refusal> {
        let (case, allowed) = (self.case, token.delegation());
        let (now, client) = (case.now.unix(), case.request.client);
        let target = if let Context::Http { target, .. } = case.request.context { target } else { "" };
        Err(invalid(match allowed.delegate {
            _ if !(allowed.from..=allowed.until).contains(&now) => {
                format!("the token lasts from {} until {}, and the server's time is {now}", allowed.from, allowed.until)
            }
            _ if !case.settings.vendors.resolve_pattern(&allowed.subject).matches(case.subject) => {
                format!("the token is for {}", allowed.subject.describe())
            }
            _ if !token.covers(target) => "the token's `paths` do not cover this request".into(),
            Delegate::Key(named) if named != key => "the token is for another key than `pk`".into(),
            Delegate::Network(network) if !network.contains(&client) => {
                format!("the token is for {network}, not {client}")
            }
            Delegate::Asn(_) if case.settings.asns.is_none() => {
                "the token names an ASN, and this site has no asn_file".into()
            }
            Delegate::Asn(asn) if self.asn() != Some(asn) => {
                format!("the token is for AS{asn}, which {client} is not in")
            }
            _ => return Ok(()),
        }))
    }
}

fn invalid(cause: impl Into<Cow<'static, str>>) -> Refusal {
    Refusal::new(Outcome::DelegationInvalid, cause)
}
