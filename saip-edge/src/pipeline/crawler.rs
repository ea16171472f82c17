//! Claims that are made by `User-Agent` alone.

use saip_limits::clock::Now;
use saip_policy::Till;
use saip_proto::Outcome;
use saip_proto::apertoid::Policy;
use saip_verify::internal::{ApertoSearch, Crawler, Dns, Reputation, confirmed_host};

use super::case::lookup_failure;
use super::{Case, Hint, Pipeline, Proof, Refusal, Request, Room, Verdict};

impl Pipeline {
    pub(super) async fn judge_crawler<'a>(&self, request: Request<'_>, till: Option<&Till>, now: Now) -> Verdict<'a> {
        let snapshot = self.snapshot(till);
        let claimed = Crawler::claimed(&snapshot.settings.crawlers, request.headers);
        let crawler = match claimed {
            Some(crawler) if !crawler.signs => Some(crawler),
            Some(crawler) => self.is_stripped(crawler, request, now).await.then_some(crawler),
            None => None,
        };
        let Some(crawler) = crawler else {
            return Verdict::unnamed(self.admit_anonymous(&snapshot.settings, request, till, now));
        };
        let case = Case { id: None, ..self.open_case(&snapshot, &crawler.id, request, now) };
        let decision = async {
            case.obey_blocks()?;
            request.room.at_least(Room::ForAll)?;
            let proof = case.confirm(crawler).await.map_or_else(Proof::Failed, |()| Proof::Unbound(Outcome::Partial));
            case.obey_new_rules()?;
            case.admit(proof).await
        };
        let decision = decision.await;
        Verdict { name: Some(case.name), notes: case.notes.into_inner(), ..Verdict::unnamed(decision) }
    }

    /// Whether one of its domains says that its agents always sign. Until that is known, a request is not let in.
    async fn is_stripped(&self, crawler: &Crawler, request: Request<'_>, now: Now) -> bool {
        let reputation = self.shared.suspects.reputation(request.client, request.connection, now.monotonic);
        !matches!(rejecting_domain(&self.shared.dns, crawler, reputation).await, Ok(None))
    }
}

impl Case<'_> {
    /// A header that anyone can make must not excuse a false `User-Agent`.
    pub(super) async fn with_user_agent(&self, proof: Proof) -> Proof {
        match Crawler::claimed(&self.settings.crawlers, self.request.headers) {
            Some(crawler) => self.confirm(crawler).await.map_or_else(Proof::Failed, |()| proof),
            None => proof,
        }
    }

    async fn confirm(&self, crawler: &Crawler) -> Result<(), Refusal> {
        if crawler.signs {
            let Some(domain) = rejecting_domain(&self.shared.dns, crawler, self.reputation).await? else {
                return Ok(());
            };
            let detail =
                format!("the User-Agent says `{}`, and {domain} says that its agents sign with ApertoID", crawler.mark);
            return Err(Refusal::new(Outcome::UnprovenClaim, detail).with(Hint::Sign));
        }
        if crawler.domains.iter().any(|domain| self.is_certified_for(domain)) {
            return Ok(());
        }
        let (dns, client) = (&self.shared.dns, self.request.client);
        let found = confirmed_host(dns, client, |host| crawler.owns(host), self.reputation).await;
        if let Ok(Some((_, answers))) = found {
            dns.prove(answers);
            return Ok(());
        }
        self.charge_sender();
        found.map_err(|error| lookup_failure((format!("the name of {client}"), error)))?;
        let (mark, domains) = (&crawler.mark, crawler.domains.join(" or "));
        let detail =
            format!("the User-Agent says `{mark}`, but DNS does not confirm that {client} is a host under {domains}");
        Err(Refusal::new(Outcome::UnprovenClaim, detail).with(Hint::Sign))
    }
}

async fn rejecting_domain<'a>(
    dns: &Dns,
    crawler: &'a Crawler,
    reputation: Reputation,
) -> Result<Option<&'a str>, Refusal> {
    for domain in &crawler.domains {
        let mut search = ApertoSearch::new(dns, domain, reputation);
        let policy = search.policy().await;
        dns.prove(search.unproven);
        match policy {
            Ok(Policy::Reject) => return Ok(Some(domain)),
            Err(failure) if failure.outcome == Outcome::TempError => return Err(failure.into()),
            _ => {}
        }
    }
    Ok(None)
}
