//! Finds the keys of a subject: pinned ones, then its instance's DNS record, then its vendor's, then a registry.

mod apertoid;
mod asns;
mod crawlers;
mod directory;
mod dns;
mod first_use;
mod pinned;
mod queue;
mod registries;

use std::sync::Arc;

pub use apertoid::{ApertoSearch, LastKeys};
pub use asns::Asns;
pub use crawlers::{Crawler, host_matches, is_within};
pub use directory::{Directories, Directory, DirectoryConfig};
pub use dns::{Dns, DnsConfig, DnsError, Dnssec, RefreshReason, names_networks};
pub use first_use::{FirstUse, FirstUseStore, Stateless};
pub use pinned::{Pinned, PinnedKey, SharedSecret};
pub use registries::{Registries, RegistryConfig};
use saip_proto::{KeyVersion, Outcome, Pattern, PublicKey, Record, RecordError, RecordName, Subject};

use crate::batch::Reputation;
use crate::identity::InstanceRecord;

/// The most keys that one signature is checked against.
pub const MAX_KEYS: usize = 8;

/// A key that may sign for a subject.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub key: PublicKey,
    /// The last Unix second at which it may.
    pub expires: Option<u64>,
    /// What else its record says, if anything.
    pub terms: Option<Arc<Record>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Source {
    #[default]
    Nowhere,
    Pinned,
    /// By its place in the configuration.
    Registry(usize),
    Record {
        form: RecordName,
        name: String,
    },
}

/// The result of a search.
#[derive(Default)]
pub struct Found {
    /// Empty if the source is [`Source::Nowhere`].
    pub keys: Arc<[Candidate]>,
    /// Pinned ones, or a registry's seed.
    pub secrets: Vec<Arc<SharedSecret>>,
    pub source: Source,
    /// The records with `ip` or `asn` at the first name on the way that has such.
    pub networks: Vec<Arc<Record>>,
    /// The first record on the way that could not be read.
    pub broken: Option<(String, RecordError)>,
    /// The answers on the way that no verified request has needed before.
    pub unproven: Vec<dns::Unproven>,
}

/// Why there is no key to verify with.
#[derive(Clone, Debug)]
pub struct NoKey {
    pub outcome: Outcome,
    pub cause: String,
}

/// Who is asking.
#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub subject: Subject<'a>,
    /// False for an `rcert`, so that deleting an instance's record revokes it.
    pub may_use_vendor_record: bool,
    pub reputation: Reputation,
}

/// Stops at the first place that has keys. A failed lookup sends the search nowhere else.
pub async fn find(pinned: &Pinned, dns: &Dns, search: Search<'_>) -> Result<Found, (String, DnsError)> {
    match pinned.keys_of(search.subject) {
        (keys, secrets) if keys.is_empty() && secrets.is_empty() => find_in_dns(dns, search).await,
        (keys, secrets) => {
            crate::steps::note("key", || "pinned in the configuration".into());
            Ok(Found { keys, secrets, source: Source::Pinned, ..Found::default() })
        }
    }
}

/// The keys that may delegate a subject. If the subject has pinned keys, only a pinned one may.
pub async fn find_vendor_wide(pinned: &Pinned, dns: &Dns, search: Search<'_>) -> Result<Found, (String, DnsError)> {
    let (keys, secrets) = pinned.keys_of(search.subject);
    let vendor = Subject { kind: "", instance: "", ..search.subject };
    if keys.is_empty() && secrets.is_empty() {
        return find_in_dns(dns, Search { subject: vendor, may_use_vendor_record: true, ..search }).await;
    }
    let (keys, _) = pinned.keys_of(Subject { kind: Pattern::ANY, ..vendor });
    Ok(Found { keys, source: Source::Pinned, ..Found::default() })
}

async fn find_in_dns(dns: &Dns, search: Search<'_>) -> Result<Found, (String, DnsError)> {
    let mut found = Found::default();
    let vendor = search.may_use_vendor_record.then_some(RecordName::Vendor);
    for form in [RecordName::TypeAndInstance, RecordName::Instance].into_iter().chain(vendor) {
        let Some(name) = form.of(search.subject) else { continue };
        let (answer, unproven) = match dns.lookup(&name, search.subject.vendor, search.reputation).await {
            Ok(answer) => answer,
            Err(error) => return Err((name, error)),
        };
        found.unproven.extend(unproven);
        if found.networks.is_empty() {
            found.networks = answer.networks().into();
        }
        if !answer.keys.is_empty() {
            return Ok(Found { keys: answer.keys, source: Source::Record { form, name }, ..found });
        }
        found.broken = found.broken.or(answer.fault().map(|fault| (name, fault)));
    }
    Ok(found)
}

impl Candidate {
    pub fn version(&self) -> Option<&KeyVersion> {
        self.terms.as_ref()?.version.as_ref()
    }
}

impl Source {
    pub fn instance_record(&self) -> Option<InstanceRecord<'_>> {
        match self {
            Self::Record { form, name } if *form != RecordName::Vendor => {
                Some(InstanceRecord { label: &name[..name.bytes().position(|byte| byte == b'.')?], form: *form })
            }
            _ => None,
        }
    }
}
