//! From a request to a [`Caller`]: reads its claims, then checks each by its protocol.

use std::rc::Rc;
use std::sync::Arc;

use http::HeaderMap;
use saip_proto::{Outcome, Pattern};

use crate::batch::Batcher;
use crate::caller::Caller;
use crate::check::Check;
use crate::failure::Failure;
use crate::identity::Identity;
use crate::keys::{Crawler, Search};
use crate::name::Name;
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
}

/// What a request claims, before any of it has been checked.
pub struct Claims<'a> {
    /// Each of its identities is [`Proof::Unchecked`], which is enough to see that it is blocked.
    pub caller: Caller,
    /// One for each identity.
    claims: ClaimList<'a>,
}

impl<'a> Claims<'a> {
    /// A quick look. If it is false, the caller is anonymous.
    pub fn may_be_made(headers: &HeaderMap, settings: &Settings) -> bool {
        used_in(headers).next().is_some() || Crawler::claimed(&settings.crawlers, headers).is_some()
    }

    pub fn read(request: &Request<'a>, settings: &'a Settings) -> Self {
        let (mut claims, mut identities) = (Vec::with_capacity(1), Vec::with_capacity(1));
        let unchecked = |claim: &dyn Claim, protocol| {
            let name = claim.name(settings);
            Identity { aliases: claim.aliases(&name), ..Identity::new(name, protocol, Proof::Unchecked) }
        };
        for protocol in used_in(request.headers) {
            if let Err(cause) = (protocol.read)(request, &mut claims) {
                let caller = Caller::unreadable(Some(protocol), Failure::new(Outcome::Malformed, cause));
                return Self { caller, claims: Vec::new() };
            }
            identities.extend(claims[identities.len()..].iter().map(|claim| unchecked(&**claim, Some(protocol))));
        }
        if claims.is_empty()
            && let Some(crawler) = Crawler::claimed(&settings.crawlers, request.headers)
        {
            let claim = user_agent::CrawlerClaim(crawler);
            identities.push(unchecked(&claim, None));
            claims.push(Box::new(claim));
        }
        Self { caller: Caller::new(identities), claims }
    }
}

impl Verifier {
    /// Must be called on the thread that will use it, in a local runtime. `thread` is that thread's number.
    pub fn start(resources: Arc<Resources>, thread: usize, store: Option<Box<dyn SharedStore>>) -> Self {
        let nonces = NonceRecorder::new(resources.nonces.clone(), thread);
        Self { batcher: Batcher::start(resources.ed25519.clone()), nonces, store, resources }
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
                Ok(()) => claim.check(&check).await,
                Err(overload) => Err(overload),
            };
            (identity.findings, identity.proof) = (check.findings.into_inner(), proof.unwrap_or_else(Proof::Rejected));
            if matches!(identity.proof, Proof::Rejected(_)) {
                return caller;
            }
        }
        if caller.first_protocol().is_some()
            && let Some(crawler) = Crawler::claimed(&settings.crawlers, request.headers)
        {
            Box::pin(self.hold_to_user_agent(&mut caller, crawler, request, settings)).await;
        }
        if let (Some(connection), Some(Proof::Signed(_))) = (request.connection, caller.proof()) {
            connection.credit();
        }
        caller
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

    /// Anyone can sign as somebody, so a signature must not excuse a false `User-Agent`.
    async fn hold_to_user_agent(
        &self,
        caller: &mut Caller,
        crawler: &Crawler,
        request: &Request<'_>,
        settings: &Settings,
    ) {
        let identities = caller.identities();
        let is_owner = identities.iter().any(|identity| user_agent::is_signed_by_owner(crawler, identity));
        let proof = match caller.proof() {
            None => return,
            Some(Proof::Failed(_)) => None,
            Some(_) if is_owner => None,
            Some(_) => Some(user_agent::confirm(&self.check(&identities[0].name, request, settings), crawler).await),
        };
        // Restrictions on the crawler are charged to the crawler, which only its own requests may cause.
        if matches!(proof, Some(Proof::Unconfirmed)) {
            return;
        }
        let first = &mut caller.identities_mut()[0];
        first.aliases.push(Pattern::from_fields(Name::new(&crawler.id, &settings.vendors).subject()));
        if let Some(failed @ Proof::Failed(_)) = proof {
            first.proof = failed;
        }
    }

    fn check<'a>(&'a self, name: &'a Name, request: &'a Request<'a>, settings: &'a Settings) -> Check<'a> {
        let Request { client, connection, arrived, .. } = *request;
        Check {
            request,
            name,
            subject: name.subject(),
            settings,
            resources: &self.resources,
            batcher: &self.batcher,
            nonces: &self.nonces,
            store: self.store.as_deref(),
            reputation: self.resources.recent.suspects.reputation(client, connection, arrived.monotonic),
            findings: Default::default(),
        }
    }
}
