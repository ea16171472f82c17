//! What is kept of the records at one name.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::Arc;

use hickory_resolver::proto::rr::RData;
use saip_proto::{AgentId, Record, RecordFlaw, apertoid};
use serde::{Deserialize, Serialize};

use crate::keys::{Candidate, Candidates, MAX_KEYS};

#[derive(Clone, Debug, Default)]
pub struct Answer {
    pub keys: Candidates,
    /// Most names have only keys, and should not carry the room for the rest.
    rest: Option<Arc<Rest>>,
}

#[derive(Debug, Default, PartialEq)]
struct Rest {
    has_broken_record: bool,
    flaw: Option<Arc<RecordFlaw>>,
    networks: Vec<Arc<Record>>,
    hosts: Vec<String>,
    addresses: Vec<IpAddr>,
    apertoid: Vec<apertoid::Record>,
    registries: Vec<String>,
    /// The records that all of it was read from. Empty if they have only keys.
    texts: Vec<Vec<u8>>,
}

/// What an answer can be read from again.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Records {
    texts: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    hosts: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    addresses: Vec<IpAddr>,
}

impl Answer {
    /// The answer, and roughly how many answers with one key take as much memory.
    pub(super) fn of(records: &[RData]) -> (Self, u32) {
        let (mut texts, mut rest) = (Vec::new(), Rest::default());
        for record in records {
            match record {
                RData::TXT(text) => texts.push(text.txt_data.concat()),
                RData::PTR(name) => rest.hosts.extend(host(&name.0.to_ascii())),
                other => rest.addresses.extend(other.ip_addr()),
            }
        }
        Self::read(texts, rest)
    }

    pub(super) fn from_records(Records { texts, hosts, addresses }: Records) -> (Self, u32) {
        Self::read(texts.into_iter().map(String::into_bytes).collect(), Rest { hosts, addresses, ..Rest::default() })
    }

    /// `None` if one of them is no text.
    pub(super) fn records(&self) -> Option<Records> {
        let plain = |candidate: &Candidate| {
            let mut record = Record::for_key(candidate.key);
            record.expires = candidate.expires;
            record.to_string()
        };
        let texts = match self.rest.as_ref().map(|rest| &rest.texts).filter(|texts| !texts.is_empty()) {
            Some(texts) => texts.iter().map(|text| String::from_utf8(text.clone()).ok()).collect::<Option<_>>()?,
            None => self.keys.iter().map(plain).collect(),
        };
        Some(Records { texts, hosts: self.hosts().into(), addresses: self.addresses().into() })
    }

    /// `rest` has the hosts and the addresses.
    fn read(mut texts: Vec<Vec<u8>>, mut rest: Rest) -> (Self, u32) {
        let (mut keys, mut weight) = (Vec::new(), 1);
        // Servers shuffle records. These orders are the same every time, with the longest-lived keys first.
        texts.sort();
        rest.hosts.sort();
        rest.hosts.dedup();
        rest.hosts.shrink_to_fit();
        rest.flaw = texts.iter().find_map(|text| RecordFlaw::of(text)).map(Arc::new);
        for (text, record) in texts.iter().filter_map(|text| Some((text, Record::parse(text)?))) {
            let Ok(mut record) = record.map_err(|_| rest.has_broken_record = true) else { continue };
            weight += record.registries.iter().map(|name| 1 + name.len() / 128).sum::<usize>();
            rest.registries.append(&mut record.registries);
            record.registrants = Vec::new();
            let (own_keys, expires) = (std::mem::take(&mut record.keys), record.expires.take());
            let terms = (record != Record::default()).then(|| {
                record.expires = expires;
                weight += 2 + text.len() / 16;
                Arc::new(record)
            });
            rest.networks.extend(terms.clone().filter(|terms| names_networks(terms)));
            keys.extend(own_keys.into_iter().map(|key| Candidate { key, expires, terms: terms.clone() }));
        }
        for (text, record) in texts.iter().filter_map(|text| Some((text, apertoid::Record::parse(text)?))) {
            weight += 2 + text.len() / 128;
            rest.apertoid.push(record);
        }
        keys.sort_by_key(|candidate| (Reverse(candidate.expires.unwrap_or(u64::MAX)), candidate.key));
        keys.dedup();
        keys.truncate(MAX_KEYS);
        weight += keys.len() / 4 + rest.hosts.len() + rest.addresses.len() / 8 + 3 * rest.flaw.iter().len();
        if rest != Rest::default() || keys.iter().any(|candidate| candidate.terms.is_some()) {
            let is_ours = |text: &Vec<u8>| {
                Record::parse(text).is_some()
                    || apertoid::Record::parse(text).is_some()
                    || RecordFlaw::of(text).is_some()
            };
            rest.texts = texts.into_iter().filter(is_ours).collect::<Box<[_]>>().into();
            weight += rest.texts.iter().map(|text| 32 + text.len()).sum::<usize>() / 128;
        }
        (Self { keys: keys.into(), rest: (rest != Rest::default()).then(|| rest.into()) }, weight as u32)
    }

    /// Whether a record starts as a SAIP record does, and cannot be read.
    pub fn has_broken_record(&self) -> bool {
        self.rest.as_ref().is_some_and(|rest| rest.has_broken_record)
    }

    /// What is wrong with the first record that was meant for either protocol and cannot be used.
    pub fn flaw(&self) -> Option<&Arc<RecordFlaw>> {
        self.rest.as_ref()?.flaw.as_ref()
    }

    /// The SAIP records that have `ip` or `asn`.
    pub fn networks(&self) -> &[Arc<Record>] {
        self.rest.as_ref().map_or(&[], |rest| &rest.networks)
    }

    /// The PTR records, in lower case and without the last dot.
    pub(super) fn hosts(&self) -> &[String] {
        self.rest.as_ref().map_or(&[], |rest| &rest.hosts)
    }

    pub(super) fn addresses(&self) -> &[IpAddr] {
        self.rest.as_ref().map_or(&[], |rest| &rest.addresses)
    }

    /// The `re` tags.
    pub fn registries(&self) -> &[String] {
        self.rest.as_ref().map_or(&[], |rest| &rest.registries)
    }

    pub fn apertoid(&self) -> &[apertoid::Record] {
        self.rest.as_ref().map_or(&[], |rest| &rest.apertoid)
    }
}

pub fn names_networks(record: &Record) -> bool {
    !record.networks.is_empty() || !record.asns.is_empty()
}

/// A name that is not plain, such as one with a dot inside a label, is no host's.
fn host(name: &str) -> Option<String> {
    let host = name.strip_suffix('.')?.to_ascii_lowercase();
    host.split('.').all(|label| AgentId::parse(label).is_ok()).then_some(host)
}

#[cfg(test)]
mod tests {
    use hickory_resolver::proto::rr::rdata::{A, TXT};
    use saip_proto::PrivateKey;

    use super::*;

    #[test]
    fn an_answer_is_the_same_when_it_is_read_from_its_own_records() {
        let [one, other] = [1, 2].map(|seed| Record::for_key(PrivateKey::from_seed(&[seed; 32]).public_key()));
        for texts in [
            vec![],
            vec![one.to_string(), format!("{other}; exp=1900000000"), "v=spf1 -all".into()],
            vec![format!("{one}; ip=192.0.2.0/24"), other.to_string()],
            vec![format!("{one}; re=registry.example")],
            vec!["v=saip1; pk=broken".into(), "v=APERTOID1; p=reject".into()],
        ] {
            let texts =
                texts.into_iter().map(|text| RData::TXT(TXT::try_new([text.into_bytes()].into_iter()).unwrap()));
            for records in [texts.collect(), vec![RData::A(A::new(192, 0, 2, 1))]] {
                let first = Answer::of(&records);
                assert_eq!(format!("{:?}", Answer::from_records(first.0.records().unwrap())), format!("{first:?}"));
            }
        }
    }
}
