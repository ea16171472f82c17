//! Who is calling, and on what evidence.

use saip_proto::{Class, Outcome, Pattern, Subject};

use crate::crawlers::CrawlerClaim;
use crate::failure::Failure;
use crate::identity::Identity;
use crate::proof::Proof;
use crate::protocol::Protocol;

/// Who has sent a request, and on what evidence. The default is an anonymous caller.
///
/// Grant something only on [`Self::verified_name`] or [`Self::is_verified_as`]. Anyone can send the name that
/// [`Self::claimed_name`] gives, so that is good for logs and for refusing.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    /// The first is the one that is reported.
    identities: Vec<Identity>,
    /// A request that could not be read has no identity.
    unreadable: Option<Box<(Option<&'static Protocol>, Failure)>>,
    /// The crawler that its `User-Agent` or its key directory names. That is an identity too only if it is enforced
    /// and nothing is signed.
    crawler: Option<CrawlerClaim>,
}

/// What bears out a caller's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Evidence {
    /// The request names nobody.
    None,
    /// Only the request's own word: a `User-Agent`, a key that nobody vouches for, or a signature that has failed.
    Claim,
    /// The vendor vouches for where the request comes from, by its networks, reverse DNS or a certificate. Or an
    /// attester vouches for the client, and the name is the attester's.
    Network,
    /// A key that is bound to the name has signed the request.
    Signature,
}

impl Caller {
    /// The caller's name, such as `acme.example.crawler.nyc-042`, if a key that is bound to it has signed.
    ///
    /// The vendor and the instance are proved. A key that is published for one instance can sign under any type,
    /// so test a type with [`Self::is_verified_as`].
    pub fn verified_name(&self) -> Option<&str> {
        self.claimed_name().filter(|_| self.evidence() == Evidence::Signature)
    }

    /// Whether a signature proves that the caller matches a pattern such as `acme.example.crawler.*`.
    pub fn is_verified_as(&self, pattern: &Pattern) -> bool {
        self.evidence() == Evidence::Signature && self.identities[0].is_proved_as(pattern)
    }

    /// The name that the request gives, whether or not anything bears it out.
    pub fn claimed_name(&self) -> Option<&str> {
        Some(self.identities.first()?.name.reported())
    }

    /// Whether the request names an agent that matches a pattern, under any spelling. Use this to refuse one.
    pub fn claims_to_be(&self, pattern: &Pattern) -> bool {
        let subjects = |identity| {
            let Identity { name, aliases, .. }: &Identity = identity;
            [name.subject(), Subject::split(name.id())].into_iter().chain(aliases.iter().map(Pattern::fields))
        };
        self.identities.iter().flat_map(subjects).any(|subject| pattern.matches(subject))
    }

    /// What bears the name out. If a request makes several claims and one fails, none counts.
    pub fn evidence(&self) -> Evidence {
        match self.proof() {
            None if self.unreadable.is_none() => Evidence::None,
            Some(Proof::Signed(_)) => Evidence::Signature,
            Some(Proof::Confirmed) => Evidence::Network,
            _ => Evidence::Claim,
        }
    }

    /// Why a claim has failed, if one has.
    pub fn failure(&self) -> Option<&Failure> {
        self.unreadable.as_ref().map(|unreadable| &unreadable.1).or_else(|| self.proof()?.failure())
    }

    /// The result, as saip-edge gives it in `SAIP-Result`.
    pub fn outcome(&self) -> Outcome {
        self.failure().map(Failure::outcome).or(self.proof().map(Proof::outcome)).unwrap_or(Outcome::Anonymous)
    }

    /// The identity class, as saip-edge gives it in `SAIP-Class`.
    pub fn class(&self) -> Class {
        let nameless = if self.unreadable.is_some() { Class::Unverified } else { Class::Anonymous };
        self.identities.iter().map(|identity| identity.proof.class()).min().unwrap_or(nameless)
    }

    /// The protocol of the claim: `saip`, `apertoid`, `web-bot-auth` or `privacy-pass`.
    pub fn protocol(&self) -> Option<&'static str> {
        self.first_protocol().map(|protocol| protocol.name)
    }
}

#[doc(hidden)]
impl Caller {
    pub fn new(identities: Vec<Identity>) -> Self {
        Self { identities, ..Self::default() }
    }

    pub fn unreadable(protocol: Option<&'static Protocol>, failure: Failure) -> Self {
        Self { unreadable: Some(Box::new((protocol, failure))), ..Self::default() }
    }

    pub fn with_crawler(self, crawler: Option<CrawlerClaim>) -> Self {
        Self { crawler, ..self }
    }

    pub fn crawler(&self) -> Option<&CrawlerClaim> {
        self.crawler.as_ref()
    }

    pub fn crawler_mut(&mut self) -> Option<&mut CrawlerClaim> {
        self.crawler.as_mut()
    }

    pub fn identities(&self) -> &[Identity] {
        &self.identities
    }

    pub fn identities_mut(&mut self) -> &mut [Identity] {
        &mut self.identities
    }

    /// The proof that the whole request stands on: the first of the gravest.
    pub fn proof(&self) -> Option<&Proof> {
        self.identities.iter().rev().map(|identity| &identity.proof).max_by_key(|proof| proof.gravity())
    }

    pub fn first_protocol(&self) -> Option<&'static Protocol> {
        self.unreadable.as_ref().map_or_else(|| self.identities.first()?.protocol, |unreadable| unreadable.0)
    }

    /// The id by which the kernel knows the caller. A `User-Agent` gives none, and nor do several ids.
    pub fn kernel_id(&self) -> Option<&str> {
        let (first, others) = self.identities.split_first()?;
        let id = first.protocol.map(|_| first.name.id())?;
        others.iter().all(|other| other.name.id() == id).then_some(id)
    }
}
