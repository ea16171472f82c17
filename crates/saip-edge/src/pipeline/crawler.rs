//! Claims that are made by `User-Agent` alone.

use saip_proto::{AgentId, Outcome};

use super::case::lookup_failure;
use super::{Case, Pipeline, Proof, Refusal, Request, Room, Verdict};
use crate::clock::Now;
use crate::keys::Crawler;

impl Pipeline {
    pub(super) async fn judge_crawler<'a>(&self, request: Request<'_>, now: Now) -> Verdict<'a> {
        let snapshot = self.snapshot();
        let claimed = Crawler::claimed(&snapshot.settings.crawlers, request.headers);
        let Some((crawler, id)) = claimed.and_then(|crawler| Some((crawler, AgentId::parse(&crawler.id).ok()?))) else {
            return Verdict::unnamed(self.admit_anonymous(&snapshot.settings, request, now));
        };
        let case = self.open_case(&snapshot, (id.subject(), None), request, now);
        let decision = async {
            case.obey_blocks()?;
            request.room.at_least(Room::ForAll)?;
            let proof = case.confirm(crawler).await.map_or_else(Proof::Failed, |()| Proof::Unbound(Outcome::Partial));
            case.obey_new_rules()?;
            case.admit(proof).await
        };
        let decision = decision.await;
        Verdict { name: Some(case.name), ..Verdict::unnamed(decision) }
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
        if crawler.domains.iter().any(|domain| self.is_certified_for(domain)) {
            return Ok(());
        }
        let (dns, client) = (&self.shared.dns, self.request.client);
        let found = dns.confirmed_host(client, |host| crawler.owns(host), self.standing).await;
        if let Ok(Some((_, answers))) = found {
            dns.prove(answers);
            return Ok(());
        }
        self.charge_sender();
        found.map_err(|error| lookup_failure((format!("the name of {client}"), error)))?;
        let (mark, domains) = (&crawler.mark, crawler.domains.join(" or "));
        let detail =
            format!("the User-Agent says `{mark}`, but DNS does not confirm that {client} is a host under {domains}");
        Err(Refusal::new(Outcome::UnprovenClaim, detail))
    }
}
