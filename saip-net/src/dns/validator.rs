//! Validates one link of an answer, or one denial, from the closest trust anchor.

use std::sync::Arc;
use std::time::Duration;

use hickory_resolver::net::dnssec::DnssecDnsHandle;
use hickory_resolver::net::xfer::{DnsHandle, FirstAnswer};
use hickory_resolver::net::{self, NetError};
use hickory_resolver::proto::dnssec::rdata::DNSKEY;
use hickory_resolver::proto::dnssec::{Proof, TrustAnchors};
use hickory_resolver::proto::op::{DnsRequest, DnsRequestOptions, Message, Query};
use hickory_resolver::proto::rr::{Name, Record, RecordType};
use parking_lot::Mutex;

use super::anchors::{self, Anchor, Anchors};
use super::chain_cache::{Chain, ChainCache};
use super::error::DnsError;
use super::resolvers::Resolvers;
use super::{links, own_records};

const VALIDATED_SETS: usize = 4096;
/// The most names, from the trust anchor down, at which an unsigned zone is looked for.
const MAX_ANCESTORS: usize = 8;

/// A zone comes after those above it.
pub struct Validator(Vec<AnchoredZone>);

/// What is not bogus (RFC 4035 section 4.3).
pub struct Validated {
    /// False if it is proved to be in no signed zone.
    pub is_secure: bool,
    /// How long its records and their signatures last, in seconds.
    pub ttl: u32,
}

struct AnchoredZone {
    chain: Chain,
    anchors: Vec<Anchor>,
    /// The zone's keys as they were last seen, and a validator that trusts them.
    trusting: Mutex<Option<(Vec<DNSKEY>, DnssecDnsHandle<Chain>)>>,
}

impl Validator {
    pub fn new(anchors: Anchors, resolvers: Arc<Resolvers>) -> Self {
        let cache = Arc::new(ChainCache::new(resolvers));
        let anchored = |(zone, anchors)| AnchoredZone {
            chain: Chain { zone, cache: cache.clone() },
            anchors,
            trusting: Mutex::default(),
        };
        Self(anchors.0.into_iter().map(anchored).collect())
    }

    /// Whether an anchor below the root covers the name.
    pub fn has_own_anchor(&self, name: &Name) -> bool {
        self.0.iter().any(|anchored| !anchored.chain.zone.is_root() && anchored.chain.zone.zone_of(name))
    }

    /// `link` is what a response says about `name`.
    pub async fn validate(&self, name: &Name, link: Message) -> Result<Validated, DnsError> {
        let zone = self.0.iter().rfind(|anchored| anchored.chain.zone.zone_of(name)).ok_or(DnsError::Bogus)?;
        let validator = zone.validator().await?;
        if let Some(validated) = check(&validator, link).await {
            return Ok(validated);
        }
        // hickory looks only at the closest zone, and calls it bogus if that has a DS record in an unsigned parent, or
        // fails to answer for its NS records. Nothing below an unsigned zone is bogus, and only for such a zone does
        // a denial without any proof hold.
        for depth in (zone.chain.zone.iter().len() + 1..name.iter().len()).take(MAX_ANCESTORS) {
            if let Some(unsigned) = check(&validator, links::empty(&name.trim_to(depth), RecordType::TXT)).await {
                return Ok(unsigned);
            }
        }
        Err(DnsError::Bogus)
    }
}

impl AnchoredZone {
    /// Below the root, hickory asks the parent zone about any key that is not an anchor itself, such as the usual
    /// zone-signing key. So the zone's keys are authenticated here, and it is given them all.
    async fn validator(&self) -> Result<DnssecDnsHandle<Chain>, DnsError> {
        let Chain { zone, cache } = &self.chain;
        let response = cache.ask(&Query::query(zone.clone(), RecordType::DNSKEY)).await?;
        // A signature's times wrap around.
        let now = crate::now() as u32;
        let keys = anchors::authenticate(zone, &self.anchors, &response.answers, now).ok_or(DnsError::Bogus)?;
        let mut trusting = self.trusting.lock();
        if let Some((known, validator)) = &*trusting
            && known.len() == keys.len()
            && known.iter().all(|key| keys.contains(key))
        {
            return Ok(validator.clone());
        }
        let mut trusted = TrustAnchors::empty();
        for key in &keys {
            trusted.insert_with_name(key.public_key(), zone.into());
        }
        let validator = DnssecDnsHandle::with_trust_anchor(self.chain.clone(), trusted.into())
            .validation_cache_size(VALIDATED_SETS)
            .negative_validation_ttl(Duration::ZERO..=Duration::from_secs(1));
        Ok(trusting.insert((keys, validator)).1.clone())
    }
}

/// `None` if hickory finds it bogus.
async fn check(validator: &DnssecDnsHandle<Chain>, link: Message) -> Option<Validated> {
    let request = DnsRequest::new(link, DnsRequestOptions::default());
    let (link, may_be_secure) = match validator.send(request).first_answer().await {
        Ok(link) => (link, true),
        // Its NSEC3 records take too many iterations to check (RFC 9276 section 3.2).
        Err(NetError::Dns(net::DnsError::Nsec { response, proof: Proof::Insecure, .. })) => (*response, false),
        Err(NetError::Dns(net::DnsError::Nsec { response, .. })) if own_records::are_proved(&response) => {
            (*response, true)
        }
        Err(_) => return None,
    };
    let records = || link.answers.iter().filter(|record| record.record_type() != RecordType::RRSIG);
    if records().any(|record| matches!(record.proof, Proof::Bogus | Proof::Indeterminate)) {
        return None;
    }
    let is_secure_gap = |record: &Record| links::is_gap(record.record_type()) && record.proof.is_secure();
    let is_secure = match link.answers.is_empty() {
        true => link.authorities.iter().any(is_secure_gap),
        false => records().all(|record| record.proof.is_secure()),
    };
    let ttl = records().map(|record| record.ttl).chain(link.negative_ttl()).min().unwrap_or(u32::MAX);
    Some(Validated { is_secure: is_secure && may_be_secure, ttl })
}
