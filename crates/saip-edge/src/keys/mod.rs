//! Finds the keys of a subject: pinned ones, then its instance's DNS record, then its vendor's.

mod dns;
mod first_use;
mod pinned;

use std::sync::Arc;

pub use dns::{Dns, DnsConfig, DnsError, Dnssec};
pub use first_use::{FirstUse, Stateless};
pub use pinned::Pinned;
use saip_proto::{PublicKey, RecordError, RecordName, Subject};

use crate::identity::InstanceRecord;
use crate::verify::Standing;

/// The most keys that one signature is checked against.
pub const MAX_KEYS: usize = 8;

/// A key that may sign for a subject.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub key: PublicKey,
    /// The last Unix second at which it may.
    pub expires: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Nowhere,
    Pinned,
    Record { form: RecordName, name: String },
}

/// The result of a search.
pub struct Found {
    /// Empty if the source is [`Source::Nowhere`].
    pub keys: Arc<[Candidate]>,
    pub source: Source,
    /// The first record on the way that could not be read.
    pub broken: Option<(String, RecordError)>,
    /// The answers on the way that no verified request has needed before.
    pub unproven: Vec<dns::Unproven>,
}

/// Who is asking.
#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub subject: Subject<'a>,
    /// False for an `rcert`, so that deleting an instance's record revokes it.
    pub may_use_vendor_record: bool,
    pub standing: Standing,
}

/// Stops at the first place that has keys. A failed lookup sends the search nowhere else.
pub async fn find(pinned: &Pinned, dns: &Dns, search: Search<'_>) -> Result<Found, (String, DnsError)> {
    let mut found =
        Found { keys: pinned.keys_of(search.subject), source: Source::Pinned, broken: None, unproven: Vec::new() };
    if !found.keys.is_empty() {
        return Ok(found);
    }
    found.source = Source::Nowhere;
    let vendor = search.may_use_vendor_record.then_some(RecordName::Vendor);
    for form in [RecordName::TypeAndInstance, RecordName::Instance].into_iter().chain(vendor) {
        let Some(name) = form.of(search.subject) else { continue };
        let (answer, unproven) = match dns.lookup(&name, search.subject.vendor, search.standing).await {
            Ok(answer) => answer,
            Err(error) => return Err((name, error)),
        };
        found.unproven.extend(unproven);
        if !answer.keys.is_empty() {
            return Ok(Found { keys: answer.keys, source: Source::Record { form, name }, ..found });
        }
        found.broken = found.broken.or(answer.fault.map(|fault| (name, fault)));
    }
    Ok(found)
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
