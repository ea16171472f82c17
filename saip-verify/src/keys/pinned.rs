//! The `[[key]]` entries of the configuration.

use std::collections::hash_map::Entry;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use saip_proto::web_bot_auth::WebKey;
use saip_proto::{KeyVersion, Pattern, PublicKey, Secret, Subject};

use super::{Candidate, Candidates, MAX_KEYS};

#[derive(Clone, Debug, Default)]
pub struct Pinned {
    /// Any of the names here and below may be `*`.
    vendors: HashMap<Box<str>, Vendor>,
    vendors_with_secrets: HashSet<Box<str>>,
    /// For Web Bot Auth.
    thumbprints: HashMap<Box<str>, Holders>,
}

#[derive(Clone, Debug, Default)]
struct Vendor {
    /// By the hash of a type and an instance.
    keys: HashMap<u64, Vec<(Pattern, PinnedKey)>>,
    instances: HashSet<Box<str>>,
}

/// The first entry with a key, and the first of each other vendor.
#[derive(Clone, Debug)]
struct Holders {
    first: (Pattern, WebKey),
    others: HashMap<Box<str>, (Pattern, WebKey)>,
}

#[derive(Clone, Debug)]
pub enum PinnedKey {
    Public(Candidate),
    Secret(Arc<SharedSecret>),
}

#[derive(Debug)]
pub struct SharedSecret {
    pub secret: Secret,
    pub is_rolling: bool,
    pub version: Option<KeyVersion>,
    /// The first sequence number, and whether the algorithm may be no weaker. A registry gives these.
    pub start: u64,
    pub needs_ed25519: bool,
}

impl SharedSecret {
    /// The least that the row of an instance which signs with it holds.
    pub fn floor(&self) -> crate::replay::SequenceState {
        let mut floor = crate::replay::SequenceState::default();
        (floor.next, floor.has_used_ed25519) = (self.start, self.needs_ed25519);
        floor
    }
}

impl Pinned {
    /// False if the pattern has [`MAX_KEYS`] already.
    pub fn insert(&mut self, pattern: Pattern, key: PinnedKey) -> bool {
        let fields = pattern.fields();
        if matches!(key, PinnedKey::Secret(_)) {
            self.vendors_with_secrets.insert(fields.vendor.into());
        }
        let Vendor { keys, instances } = self.vendors.entry(fields.vendor.into()).or_default();
        instances.insert(fields.instance.into());
        let hash = keys.hasher().hash_one((fields.kind, fields.instance));
        let entries = keys.entry(hash).or_insert_with(|| Vec::with_capacity(1));
        let has_room = entries.iter().filter(|(other, _)| *other == pattern).count() < MAX_KEYS;
        if has_room {
            entries.push((pattern, key));
        }
        has_room
    }

    /// A key for any vendor has no subject of its own, so it is left out.
    pub fn insert_thumbprint(&mut self, pattern: Pattern, key: WebKey) {
        let vendor: Box<str> = pattern.fields().vendor.into();
        if &*vendor == Pattern::ANY {
            return;
        }
        self.vendors.entry(vendor.clone()).or_default();
        match self.thumbprints.entry(key.thumbprint().into()) {
            Entry::Vacant(place) => _ = place.insert(Holders { first: (pattern, key), others: HashMap::default() }),
            Entry::Occupied(held) if held.get().first.0.fields().vendor == &*vendor => {}
            Entry::Occupied(held) => _ = held.into_mut().others.entry(vendor).or_insert((pattern, key)),
        }
    }

    /// Of several entries with this key, one for `vendor` comes first.
    pub fn by_thumbprint(&self, thumbprint: &str, vendor: &str) -> Option<&(Pattern, WebKey)> {
        self.thumbprints.get(thumbprint).map(|Holders { first, others }| others.get(vendor).unwrap_or(first))
    }

    /// The keys of the entries that name the subject's type.
    pub fn keys_of_type(&self, subject: Subject<'_>) -> Vec<PublicKey> {
        let named = self.matching(subject).filter(|(pattern, _)| pattern.fields().kind == subject.kind);
        named
            .filter_map(|(_, key)| if let PinnedKey::Public(candidate) = key { Some(candidate.key) } else { None })
            .take(MAX_KEYS)
            .collect()
    }

    pub fn names_vendor(&self, vendor: &str) -> bool {
        self.vendors.contains_key(vendor)
    }

    pub fn has_vendor(&self, vendor: &str) -> bool {
        self.vendors.contains_key(vendor) || self.vendors.contains_key(Pattern::ANY)
    }

    /// Whether the subject could come to sign with a secret: its vendor has one, or an entry names its instance.
    pub fn could_downgrade(&self, subject: Subject<'_>) -> bool {
        self.vendors_with_secrets.contains(subject.vendor)
            || self.vendors.get(subject.vendor).is_some_and(|vendor| vendor.instances.contains(subject.instance))
            || (self.vendors_with_secrets.contains(Pattern::ANY) && !self.keys_of(subject).1.is_empty())
    }

    /// The keys and secrets of every entry that matches, those that name the instance first.
    pub fn keys_of(&self, subject: Subject<'_>) -> (Candidates, Vec<Arc<SharedSecret>>) {
        let (mut keys, mut secrets) = (Vec::new(), Vec::new());
        for (_, key) in self.matching(subject).take(MAX_KEYS) {
            match key {
                PinnedKey::Public(key) => keys.push(key.clone()),
                PinnedKey::Secret(secret) => secrets.push(secret.clone()),
            }
        }
        (keys.into(), secrets)
    }

    fn matching(&self, subject: Subject<'_>) -> impl Iterator<Item = &(Pattern, PinnedKey)> {
        let vendors = [subject.vendor, Pattern::ANY].map(|vendor| self.vendors.get(vendor));
        let kinds = [Some(subject.kind).filter(|kind| *kind != Pattern::ANY), Some(Pattern::ANY)];
        let entries = [subject.instance, Pattern::ANY].into_iter().flat_map(move |instance| {
            vendors.into_iter().flatten().flat_map(move |Vendor { keys, .. }| {
                kinds.into_iter().flatten().filter_map(move |kind| keys.get(&keys.hasher().hash_one((kind, instance))))
            })
        });
        entries.flatten().filter(move |(pattern, _)| pattern.matches(subject))
    }
}
