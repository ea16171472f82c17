//! Claims that are made by `User-Agent` alone, and confirmed by an address or a client certificate.

use futures_util::future::LocalBoxFuture;
use saip_crawlers::Confirmation;
use saip_proto::Outcome;
use saip_proto::apertoid::Policy;

use crate::check::Check;
use crate::crawlers::{Crawler, Finding};
use crate::domain::is_held_with;
use crate::failure::Failure;
use crate::identity::Identity;
use crate::keys::ApertoSearch;
use crate::name::Name;
use crate::proof::Proof;
use crate::protocol::Claim;
use crate::request::{Capacity, Request};
use crate::settings::Settings;

pub struct UserAgentClaim<'a>(pub &'a Crawler);

impl Claim for UserAgentClaim<'_> {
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

/// Whether a key of one of the crawler's own domains has signed.
pub fn is_signed_by_owner(crawler: &Crawler, identity: &Identity) -> bool {
    let mut domains = crawler.domains.iter().chain(&crawler.site).chain(&crawler.operator_directories);
    identity.proof.signer().is_some()
        && identity.name.host().is_some_and(|host| domains.any(|it| is_held_with(host, it)))
}

/// Whether the client has a trusted certificate for a host of the crawler's.
pub fn is_certified(crawler: &Crawler, request: &Request<'_>) -> bool {
    crawler.domains.iter().any(|domain| request.is_certified_for(domain))
}

/// What a result of [`confirm`] says of the sender.
pub fn confirmation(proof: &Proof) -> Confirmation {
    match proof.outcome() {
        Outcome::Partial => Confirmation::Confirmed,
        Outcome::UnprovenClaim => Confirmation::Impostor,
        _ => Confirmation::Unconfirmed,
    }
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
    if is_certified(crawler, check.request) {
        return Ok(Proof::Confirmed);
    }
    let client = check.request.client;
    match check.resources.check_crawler(crawler, check.request).await {
        Finding::True => Ok(Proof::Confirmed),
        Finding::NoCheck => Ok(Proof::Unconfirmed),
        Finding::Unknown(_) if crawler.is_built_in => Ok(Proof::Unconfirmed),
        Finding::Unknown(cause) => Err(Failure::temporary(cause)),
        Finding::False => {
            let ranges = crawler.has_ranges().then(|| format!("{client} is not in its published ranges"));
            let names = crawler.has_host_names().then(|| {
                format!("DNS does not confirm that {client} is a host under {}", crawler.domains.join(" or "))
            });
            Err(unproven(crawler, format!("but {}", Vec::from_iter(ranges.into_iter().chain(names)).join(", and "))))
        }
    }
}

fn unproven(crawler: &Crawler, reason: String) -> Failure {
    Failure::new(
        Outcome::UnprovenClaim,
        format!("the User-Agent says `{}`, {reason}", crawler.token.to_ascii_lowercase()),
    )
}
