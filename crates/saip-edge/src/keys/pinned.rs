//! The `[[key]]` entries of the configuration.

use std::sync::Arc;

use foldhash::HashMap;
use saip_proto::{Pattern, PublicKey, Subject};

use super::{Candidate, MAX_KEYS};

#[derive(Clone, Debug, Default)]
pub struct Pinned {
    /// By vendor, then by instance, either of which may be `*`.
    keys: HashMap<Box<str>, ByInstance>,
}

type ByInstance = HashMap<Box<str>, Vec<(Pattern, PublicKey)>>;

impl Pinned {
    /// False if the pattern has [`MAX_KEYS`] already.
    pub fn insert(&mut self, pattern: Pattern, key: PublicKey) -> bool {
        let fields = pattern.fields();
        let entries = self.keys.entry(fields.vendor.into()).or_default().entry(fields.instance.into()).or_default();
        let has_room = entries.iter().filter(|(other, _)| *other == pattern).count() < MAX_KEYS;
        if has_room {
            entries.push((pattern, key));
        }
        has_room
    }

    pub fn has_vendor(&self, vendor: &str) -> bool {
        self.keys.contains_key(vendor) || self.keys.contains_key(Pattern::ANY)
    }

    /// The keys of every entry that matches, those that name the instance first.
    pub fn keys_of(&self, subject: Subject<'_>) -> Arc<[Candidate]> {
        let vendors = [subject.vendor, Pattern::ANY].map(|vendor| self.keys.get(vendor));
        let entries = [subject.instance, Pattern::ANY]
            .into_iter()
            .flat_map(|instance| vendors.into_iter().flatten().filter_map(move |vendor| vendor.get(instance)))
            .flatten();
        let matching = entries.filter(|(pattern, _)| pattern.matches(subject)).take(MAX_KEYS);
        matching.map(|&(_, key)| Candidate { key, expires: None }).collect()
    }
}
