//! Claims that are made by `User-Agent` alone, and confirmed by reverse DNS or a client certificate.

use futures_util::future::LocalBoxFuture;
use saip_proto::Outcome;
use saip_proto::apertoid::Policy;

use crate::check::{Check, lookup_failure};
use crate::domain::is_held_with;
use crate::failure::{Failure, Hint};
use crate::identity::Identity;
use crate::keys::{ApertoSearch, Crawler, confirmed_host};
use crate::name::Name;
use crate::proof::Proof;
use crate::protocol::Claim;
use crate::request::Capacity;
use crate::settings::Settings;

pub struct CrawlerClaim<'a>(pub &'a Crawler);

impl Claim for CrawlerClaim<'_> {
    fn name(&self, settings: &Settings) -> Name {
        Name::new(&self.0.id, &settings.vendors)
    }

    fn check<'a>(&'a self, check: &'a Check<'a>) -> LocalBoxFuture<'a, Result<Proof, Failure>> {
        Box::pin(async {
            check.request.require(Capacity::ForAll)?;
            Ok(confirm(check, self.0).await)
        })
    }
}

/// Whether a key of one of the crawler's own domains has signed. A key set at another URL of such a host, which
/// any of its users may have put there, is no domain's.
pub fn is_signed_by_owner(crawler: &Crawler, identity: &Identity) -> bool {
    let vendor = identity.name.subject().vendor;
    let host = vendor.rsplit_once(':').map_or(vendor, |(host, _)| host);
    identity.proof.signer().is_some()
        && !vendor.contains('/')
        && crawler.domains.iter().any(|domain| is_held_with(host, domain))
}

/// What there is to say for a request's claim to be this crawler, signatures aside.
pub async fn confirm(check: &Check<'_>, crawler: &Crawler) -> Proof {
    let proof = if crawler.signs { by_policy(check, crawler).await } else { by_address(check, crawler).await };
    proof.unwrap_or_else(Proof::Failed)
}

/// The claim is false if one of the crawler's domains says that its agents always sign.
async fn by_policy(check: &Check<'_>, crawler: &Crawler) -> Result<Proof, Failure> {
    let dns = &check.resources.dns;
    for domain in &crawler.domains {
        let mut search = ApertoSearch::new(dns, domain, check.reputation);
        let policy = search.policy().await;
        dns.prove(search.unproven);
        match policy {
            Ok(Policy::Reject) => {
                return Err(unproven(crawler, format!("and {domain} says that its agents sign with ApertoID")));
            }
            Err(failure) if failure.outcome == Outcome::TempError => return Err(failure.into()),
            _ => {}
        }
    }
    Ok(Proof::Unconfirmed)
}

async fn by_address(check: &Check<'_>, crawler: &Crawler) -> Result<Proof, Failure> {
    if crawler.domains.iter().any(|domain| check.is_certified_for(domain)) {
        return Ok(Proof::Confirmed);
    }
    let (dns, client) = (&check.resources.dns, check.request.client);
    let found = confirmed_host(dns, client, |host| crawler.owns(host), check.reputation).await;
    if let Ok(Some((_, answers))) = found {
        dns.prove(answers);
        return Ok(Proof::Confirmed);
    }
    check.charge_sender();
    found.map_err(|error| lookup_failure(&format!("the name of {client}"), &error))?;
    let domains = crawler.domains.join(" or ");
    Err(unproven(crawler, format!("but DNS does not confirm that {client} is a host under {domains}")))
}

fn unproven(crawler: &Crawler, reason: String) -> Failure {
    Failure::new(Outcome::UnprovenClaim, format!("the User-Agent says `{}`, {reason}", crawler.mark)).with(Hint::Sign)
}
