//! The `[[key]]` entries of the configuration.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use saip_proto::web_bot_auth::WebKey;
use saip_proto::{KeyVersion, Pattern, PublicKey, Secret, Subject};

use super::{Candidate, MAX_KEYS};

#[derive(Clone, Debug, Default)]
pub struct Pinned {
    /// By vendor, then by instance, either of which may be `*`.
    keys: HashMap<Box<str>, ByInstance>,
    vendors_with_secrets: HashSet<Box<str>>,
    /// For Web Bot Auth.
    thumbprints: HashMap<Box<str>, Vec<(Pattern, WebKey)>>,
}

type ByInstance = HashMap<Box<str>, Vec<(Pattern, PinnedKey)>>;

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
        let entries = self.keys.entry(fields.vendor.into()).or_default().entry(fields.instance.into()).or_default();
        let has_room = entries.iter().filter(|(other, _)| *other == pattern).count() < MAX_KEYS;
        if has_room {
            entries.push((pattern, key));
        }
        has_room
    }

    /// A key for any vendor has no subject of its own, so it is left out.
    pub fn insert_thumbprint(&mut self, pattern: Pattern, key: WebKey) {
        if pattern.fields().vendor != Pattern::ANY {
            self.keys.entry(pattern.fields().vendor.into()).or_default();
            self.thumbprints
                .entry(key.thumbprint().into())
                .or_insert_with(|| Vec::with_capacity(1))
                .push((pattern, key));
        }
    }

    /// Of several entries with this key, one for `vendor` comes first.
    pub fn by_thumbprint(&self, thumbprint: &str, vendor: &str) -> Option<&(Pattern, WebKey)> {
        self.thumbprints.get(thumbprint)?.iter().min_by_key(|(pattern, _)| pattern.fields().vendor != vendor)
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
        self.keys.contains_key(vendor)
    }

    pub fn has_vendor(&self, vendor: &str) -> bool {
        self.keys.contains_key(vendor) || self.keys.contains_key(Pattern::ANY)
    }

    /// Whether the subject could come to sign with a secret: its vendor has one, or an entry names its instance.
    pub fn could_downgrade(&self, subject: Subject<'_>) -> bool {
        self.vendors_with_secrets.contains(subject.vendor)
            || self.keys.get(subject.vendor).is_some_and(|vendor| vendor.contains_key(subject.instance))
            || (self.vendors_with_secrets.contains(Pattern::ANY) && !self.keys_of(subject).1.is_empty())
    }

    /// The keys and secrets of every entry that matches, those that name the instance first.
    pub fn keys_of(&self, subject: Subject<'_>) -> (Arc<[Candidate]>, Vec<Arc<SharedSecret>>) {
        let (mut keys, mut secrets) = (Vec::new(), Vec::new());
        for (_, key) in self.matching(subject).take(MAX_KEYS) {
            match key {
                PinnedKey::Public(key) => keys.push(key.clone()),
                PinnedKey::Secret(secret) => secrets.push(secret.clone()),
            }
        }
        (if keys.is_empty() { Arc::default() } else { keys.into() }, secrets)
    }

    fn matching(&self, subject: Subject<'_>) -> impl Iterator<Item = &(Pattern, PinnedKey)> {
        let vendors = [subject.vendor, Pattern::ANY].map(|vendor| self.keys.get(vendor));
        let entries = [subject.instance, Pattern::ANY]
            .into_iter()
            .flat_map(move |instance| vendors.into_iter().flatten().filter_map(move |vendor| vendor.get(instance)));
        entries.flatten().filter(move |(pattern, _)| pattern.matches(subject))
    }
}
