//! The networks that a vendor says its agents call from.

use std::sync::Arc;

use saip_proto::{Class, Record, RecordName};

use super::attempt::Attempt;
use crate::keys::{Found, Source, names_networks};

/// The class of a request that a key from DNS has signed. `terms` are those of that key's record.
pub async fn ceiling(attempt: &Attempt<'_>, terms: Option<&Arc<Record>>, found: &mut Found) -> Class {
    let check = attempt.check;
    let is_vendors = matches!(found.source, Source::Record { form: RecordName::Vendor, .. });
    let is_inside = match terms.filter(|terms| names_networks(terms)) {
        Some(own) => is_inside(attempt, std::slice::from_ref(own)),
        None if is_vendors || !found.networks.is_empty() => is_inside(attempt, &found.networks),
        None => {
            let name = RecordName::Vendor.of(check.subject).unwrap_or_default();
            // The networks alone never refuse a signed request, and neither does a failure to find them.
            let answer = check.resources.dns.lookup(&name, check.subject.vendor, check.reputation).await;
            answer.map_or(Some(false), |(answer, unproven)| {
                found.unproven.extend(unproven);
                is_inside(attempt, answer.networks())
            })
        }
    };
    if is_inside == Some(false) { Class::Partial } else { Class::Verified }
}

/// Whether a record that has not expired covers the client. `None` if they name nothing that can be checked.
pub fn is_inside(attempt: &Attempt<'_>, records: &[Arc<Record>]) -> Option<bool> {
    let check = attempt.check;
    let covers = |record: &Arc<Record>| {
        let in_network = record.networks.iter().any(|network| network.contains(&check.request.client));
        let in_system = || asn(attempt).is_some_and(|asn| record.asns.contains(&asn));
        record.expires.is_none_or(|end| end >= check.now()) && (in_network || in_system())
    };
    let can_be_checked = |record: &&Arc<Record>| !record.networks.is_empty() || check.settings.asns.is_some();
    records.iter().filter(can_be_checked).map(covers).max()
}

pub fn asn(attempt: &Attempt<'_>) -> Option<u32> {
    let check = attempt.check;
    check.settings.asns.as_ref()?.of(check.request.client)
}
