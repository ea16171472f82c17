//! The networks that a vendor says its agents call from.

use std::sync::Arc;

use saip_proto::{Class, Record, RecordName};
use saip_verify::internal::{Found, Source, names_networks};

use super::Saip;

impl Saip<'_> {
    /// The class of a request that a key from DNS has signed. `terms` are those of that key's record.
    pub(super) async fn ceiling(&self, terms: Option<&Arc<Record>>, found: &mut Found) -> Class {
        let case = self.case;
        let is_vendors = matches!(found.source, Source::Record { form: RecordName::Vendor, .. });
        let is_inside = match terms.filter(|terms| names_networks(terms)) {
            Some(own) => self.is_inside(std::slice::from_ref(own)),
            None if is_vendors || !found.networks.is_empty() => self.is_inside(&found.networks),
            None => {
                let name = RecordName::Vendor.of(case.subject).unwrap_or_default();
                // The networks alone never refuse a signed request, and neither does a failure to find them.
                let answer = case.shared.dns.lookup(&name, case.subject.vendor, case.reputation).await;
                answer.map_or(Some(false), |(answer, unproven)| {
                    found.unproven.extend(unproven);
                    self.is_inside(answer.networks())
                })
            }
        };
        if is_inside == Some(false) { Class::Partial } else { Class::Verified }
    }

    /// Whether a record that has not expired covers the client. `None` if they name nothing that can be checked.
    pub(super) fn is_inside(&self, records: &[Arc<Record>]) -> Option<bool> {
        let case = self.case;
        let covers = |record: &Arc<Record>| {
            let in_network = record.networks.iter().any(|network| network.contains(&case.request.client));
            let in_system = || self.asn().is_some_and(|asn| record.asns.contains(&asn));
            record.expires.is_none_or(|end| end >= case.now.unix()) && (in_network || in_system())
        };
        let can_be_checked = |record: &&Arc<Record>| !record.networks.is_empty() || case.settings.asns.is_some();
        records.iter().filter(can_be_checked).map(covers).max()
    }

    pub(super) fn asn(&self) -> Option<u32> {
        self.case.settings.asns.as_ref()?.of(self.case.request.client)
    }
}
