//! Finds the keys of a subject: pinned ones, then its instance's DNS record, then its vendor's.

use saip_proto::{Pattern, RecordName, Subject};

use super::{Dns, DnsError, FlawedRecord, Found, Pinned, Source};
use crate::batch::Reputation;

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
        if let Some(flaw) = answer.flaw().filter(|_| found.flawed.is_none()) {
            let flawed = found.flawed.insert(FlawedRecord { name: name.clone(), flaw: flaw.clone() });
            crate::steps::note("warning", || flawed.to_string());
        }
        if !answer.keys.is_empty() {
            return Ok(Found { keys: answer.keys, source: Source::Record { form, name }, ..found });
        }
        found.has_passed_broken_record |= answer.has_broken_record();
    }
    Ok(found)
}
