//! From a request to a [`Caller`]: reads its claims, then checks each by its protocol.

use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;
use http::HeaderMap;
use saip_crawlers::Confirmation;
use saip_proto::web_bot_auth::TAG;
use saip_proto::{Outcome, Pattern};

use crate::batch::Batcher;
use crate::caller::Caller;
use crate::check::Check;
use crate::crawlers::{Crawler, CrawlerClaim};
use crate::failure::{Failure, Hint};
use crate::identity::Identity;
use crate::keys::Search;
use crate::lobby::Lobby;
use crate::name::Name;
use crate::offered::Offered;
use crate::proof::Proof;
use crate::protocol::{Claim, ClaimList};
use crate::protocols::{used_in, user_agent};
use crate::replay::{NonceRecorder, SharedStore};
use crate::request::{Capacity, Request};
use crate::resources::Resources;
use crate::settings::Settings;
use crate::steps;

/// One thread's verifier. Signatures and nonces are gathered from all of that thread's requests.
pub struct Verifier {
    resources: Arc<Resources>,
    batcher: Rc<Batcher>,
    nonces: NonceRecorder,
    store: Option<Box<dyn SharedStore>>,
    lobby: Lobby,
}

/// What a request claims, before any of it has been checked.
pub struct Claims<'a> {
    /// Each of its identities is [`Proof::Unchecked`], which is enough to see that it is blocked.
    pub caller: Caller,
    /// One for each identity.
    claims: ClaimList<'a>,
}

impl<'a> Claims<'a> {
    /// A quick look. If it is false and no crawler is named, the caller is anonymous.
    pub fn may_be_signed(headers: &HeaderMap) -> bool {
        used_in(headers).next().is_some()
    }

    /// `crawler` is the one that the request's `User-Agent` names.
    pub fn read(request: &Request<'a>, crawler: Option<&'a Arc<Crawler>>, settings: &'a Settings) -> Self {
        let named = crawler.cloned().map(CrawlerClaim::new);
        let (mut claims, mut identities) = (Vec::with_capacity(1), Vec::with_capacity(1));
        let unchecked = |claim: &dyn Claim, protocol| {
            let name = claim.name(settings);
            Identity { aliases: claim.aliases(&name), ..Identity::new(name, protocol, Proof::Unchecked) }
        };
        for protocol in used_in(request.headers) {
            if let Err(cause) = (protocol.read)(request, settings, &mut claims) {
                let caller = Caller::unreadable(Some(protocol), Failure::new(Outcome::Malformed, cause));
                return Self { caller: caller.with_crawler(named), claims: Vec::new() };
            }
            identities.extend(claims[identities.len()..].iter().map(|claim| unchecked(&**claim, Some(protocol))));
        }
        if claims.is_empty()
            && let Some(crawler) = crawler.filter(|crawler| crawler.is_enforced)
        {
            let claim = user_agent::UserAgentClaim(crawler);
            identities.push(unchecked(&claim, None));
            claims.push(Box::new(claim));
        }
        let by_directory = || {
            let is_by_directory = |identity: &&Identity| identity.protocol.is_some_and(|it| it.name == TAG);
            let mut hosts = identities.iter().filter(is_by_directory).filter_map(|identity| identity.name.host());
            hosts.find_map(|host| settings.crawlers.of_directory(host)).cloned().map(CrawlerClaim::new)
        };
        let named = named.or_else(by_directory);
        Self { caller: Caller::new(identities).with_crawler(named), claims }
    }

    /// The caller of an unsigned request whose crawler has been checked in some other way, as in an old log.
    pub fn settled(mut self, confirmation: Confirmation) -> Caller {
        self.caller.crawler_mut().into_iter().for_each(|claim| claim.settle(confirmation));
        for identity in self.caller.identities_mut() {
            identity.proof = match confirmation {
                Confirmation::Confirmed => Proof::Confirmed,
                Confirmation::Unconfirmed => Proof::Unconfirmed,
                Confirmation::Impostor => {
                    Proof::Failed(Failure::new(Outcome::UnprovenClaim, "the address is not the crawler's"))
                }
            };
        }
        self.caller
    }
}

impl Verifier {
    /// Must be called on the thread that will use it, in a local runtime. `thread` is that thread's number.
    pub fn start(resources: Arc<Resources>, thread: usize, store: Option<Box<dyn SharedStore>>) -> Self {
        let nonces = NonceRecorder::new(resources.nonces.clone(), thread);
        Self { batcher: Batcher::start(resources.ed25519.clone()), nonces, store, lobby: Lobby::default(), resources }
    }

    /// Ends one request that has yet to prove anything and is kept waiting. False if there is none.
    pub fn make_room(&self) -> bool {
        self.lobby.dismiss_one()
    }

    pub async fn verify(&self, claims: Claims<'_>, request: &Request<'_>, settings: &Settings) -> Caller {
        let Claims { mut caller, claims } = claims;
        for (claim, identity) in claims.iter().zip(caller.identities_mut()) {
            steps::note("claim", || {
                let protocol = identity.protocol.map_or("User-Agent", |protocol| protocol.name);
                format!("{protocol} as {}", Pattern::from_fields(identity.name.subject()).describe())
            });
            let check = self.check(&identity.name, request, settings);
            let proof = match request.require(Capacity::ForVerified) {
                Ok(()) => self.lobby.host(request.client, || check.is_in_brief_wait.get(), claim.check(&check)).await,
                Err(overload) => Err(overload),
            };
            let renamed = check.renamed.take();
            (identity.findings, identity.proof) = (check.findings.into_inner(), proof.unwrap_or_else(Proof::Rejected));
            if let Some(name) = renamed {
                identity.aliases.extend(claim.aliases(&name));
                identity.aliases.push(Pattern::from_fields(std::mem::replace(&mut identity.name, name).subject()));
            }
            if matches!(identity.proof, Proof::Rejected(_)) {
                break;
            }
        }
        if let Some(crawler) = caller.crawler().map(|claim| claim.crawler.clone()) {
            if is_inconclusive(&caller)
                && let Some(unsigned) = Box::pin(self.as_unsigned(&crawler, request, settings)).await
            {
                if let Some(failure) = caller.failure().filter(|_| self.resources.recent.unchecked_log.admits()) {
                    let (subject, cause) = (caller.claimed_name(), failure.detail());
                    tracing::info!(
                        crawler = crawler.name,
                        subject,
                        cause,
                        "a signature cannot be checked, so it counts as none"
                    );
                }
                return unsigned;
            }
            if matches!(caller.proof(), Some(Proof::Rejected(_))) {
                return caller;
            }
            let confirmation = match caller.first_protocol() {
                Some(_) => Box::pin(self.hold_to_user_agent(&mut caller, &crawler, request, settings)).await,
                None => caller.proof().map(user_agent::confirmation),
            };
            caller.crawler_mut().into_iter().zip(confirmation).for_each(|(claim, found)| claim.settle(found));
        }
        if let (Some(connection), Some(Proof::Signed(_))) = (request.connection, caller.proof()) {
            connection.credit();
        }
        caller
    }

    /// The refusal that challenges the client, if one of `offers` can be made just now.
    pub async fn challenge(
        &self,
        offers: &[Offered<'_>],
        refusal: &Failure,
        request: &Request<'_>,
        settings: &Settings,
    ) -> Option<Failure> {
        let challenge = async |Offered { caller, offer }: &Offered<'_>| {
            let check = self.check(&caller.identities()[0].name, request, settings);
            self.lobby.host(request.client, || false, async { Ok(offer.challenge(&check).await) }).await.ok()?
        };
        let challenges = Vec::from_iter(join_all(offers.iter().map(challenge)).await.into_iter().flatten());
        let challenge = Some(challenges.join(", ")).filter(|all| !all.is_empty())?;
        steps::note("challenge", || challenge.clone());
        let detail = format!("{}; an answer to the challenge in WWW-Authenticate is accepted", refusal.detail);
        Some(Failure::new(refusal.outcome, detail).with(Hint::Challenge(challenge)))
    }

    /// Checks the caller's claim to be a crawler, unless that has been done. Its class and result stay as they are.
    pub async fn confirm_crawler(&self, caller: &mut Caller, request: &Request<'_>) {
        if let Some(claim) = unchecked_crawler(caller, request) {
            claim.settle(self.resources.check_crawler(&claim.crawler, request).await.confirmation());
        }
    }

    /// The same for a request whose verdict does not depend on it, and which therefore does not wait.
    pub fn confirm_crawler_later(&self, caller: &mut Caller, request: &Request<'_>) {
        if let Some(claim) = unchecked_crawler(caller, request) {
            self.resources.crawlers.check_without_waiting(claim, request.client);
        }
    }

    /// Whether `other` has its keys in the same DNS record as this identity, which makes the two one agent.
    pub async fn shares_record(
        &self,
        identity: &Identity,
        other: &Pattern,
        request: &Request<'_>,
        settings: &Settings,
    ) -> Result<bool, Failure> {
        let check = self.check(&identity.name, request, settings);
        let search = Search { subject: other.fields(), may_use_vendor_record: false, reputation: check.reputation };
        let found = check.find_keys(search).await?;
        self.resources.dns.prove(found.unproven);
        let own = identity.proof.signer().and_then(|signer| signer.source.record_of_instance());
        Ok(own.is_some() && own == found.source.record_of_instance())
    }

    /// The caller that the request would have without its signatures, if that is a confirmed crawler. A signature
    /// that cannot be checked must not make an honest bot worse off than none.
    async fn as_unsigned(&self, crawler: &Arc<Crawler>, request: &Request<'_>, settings: &Settings) -> Option<Caller> {
        let claim = user_agent::UserAgentClaim(crawler);
        let name = claim.name(settings);
        let check = self.check(&name, request, settings);
        let proof = self.lobby.host(request.client, || false, claim.check(&check)).await;
        let proof = proof.ok().filter(|proof| matches!(proof, Proof::Confirmed))?;
        steps::note("signature", || "cannot be checked, so this counts as the crawler's unsigned request".into());
        let mut confirmed = CrawlerClaim::new(crawler.clone());
        confirmed.settle(Confirmation::Confirmed);
        let identity = crawler.is_enforced.then(|| Identity::new(name.clone(), None, proof));
        Some(Caller::new(Vec::from_iter(identity)).with_crawler(Some(confirmed)))
    }

    /// Anyone can sign as somebody, so a signature must not excuse a false `User-Agent`. Gives what it has
    /// learnt of that claim.
    async fn hold_to_user_agent(
        &self,
        caller: &mut Caller,
        crawler: &Crawler,
        request: &Request<'_>,
        settings: &Settings,
    ) -> Option<Confirmation> {
        let identities = caller.identities();
        let is_owner = identities.iter().any(|identity| user_agent::is_signed_by_owner(crawler, identity));
        let proof = match caller.proof()? {
            Proof::Failed(_) => None,
            _ if is_owner => Some(Proof::Confirmed),
            _ if !crawler.is_enforced => None,
            _ => Some(user_agent::confirm(&self.check(&identities[0].name, request, settings), crawler).await),
        };
        let confirmation = proof.as_ref().map(user_agent::confirmation);
        // Restrictions on the crawler are charged to the crawler, which only its own requests may cause.
        if !crawler.is_enforced || matches!(proof, Some(Proof::Unconfirmed)) {
            return confirmation;
        }
        let first = &mut caller.identities_mut()[0];
        first.aliases.push(Pattern::from_fields(Name::new(&crawler.id, &settings.vendors).subject()));
        if let Some(failed @ Proof::Failed(_)) = proof {
            first.proof = failed;
        }
        confirmation
    }

    fn check<'a>(&'a self, name: &'a Name, request: &'a Request<'a>, settings: &'a Settings) -> Check<'a> {
        Check {
            request,
            name,
            subject: name.subject(),
            settings,
            resources: &self.resources,
            batcher: &self.batcher,
            nonces: &self.nonces,
            store: self.store.as_deref(),
            reputation: self.resources.reputation(request),
            findings: Default::default(),
            renamed: Default::default(),
            is_in_brief_wait: false.into(),
        }
    }
}

/// Whether a signature has failed, and none has been checked and found wrong.
fn is_inconclusive(caller: &Caller) -> bool {
    let signed = caller.identities().iter().filter(|identity| identity.protocol.is_some());
    let mut failures = signed.filter_map(|identity| identity.proof.failure()).peekable();
    failures.peek().is_some() && failures.all(Failure::is_inconclusive)
}

/// The caller's claim to be a crawler, if nothing has settled it and no client certificate does.
fn unchecked_crawler<'a>(caller: &'a mut Caller, request: &Request<'_>) -> Option<&'a mut CrawlerClaim> {
    let claim = caller.crawler_mut().filter(|claim| !claim.is_checked())?;
    if user_agent::is_certified(&claim.crawler, request) {
        claim.settle(Confirmation::Confirmed);
        return None;
    }
    Some(claim)
}
