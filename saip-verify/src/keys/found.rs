//! What a search for keys gives.

use std::fmt;
use std::sync::Arc;

use saip_proto::{Outcome, Record, RecordFlaw, RecordName};

use super::dns::Unproven;
use super::{Candidates, SharedSecret};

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
    pub keys: Candidates,
    /// Pinned ones, or a registry's seed.
    pub secrets: Vec<Arc<SharedSecret>>,
    pub source: Source,
    /// The records with `ip` or `asn` at the first name on the way that has such.
    pub networks: Vec<Arc<Record>>,
    /// Whether a SAIP record on the way to a name with keys could not be read.
    pub has_passed_broken_record: bool,
    /// The first record on the way that cannot be used as it was meant. It changes no result, but may explain one.
    pub flawed: Option<FlawedRecord>,
    /// The answers on the way that no verified request has needed before.
    pub unproven: Vec<Unproven>,
}

pub struct FlawedRecord {
    pub name: String,
    pub flaw: Arc<RecordFlaw>,
}

/// Why there is no key to verify with.
#[derive(Clone, Debug)]
pub struct NoKey {
    pub outcome: Outcome,
    pub cause: String,
}

impl fmt::Display for FlawedRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the record at {} cannot be used: {}", self.name, self.flaw)
    }
}

impl Source {
    /// The name of the DNS record, if it is that of one instance, which several ids can reach.
    pub fn record_of_instance(&self) -> Option<&str> {
        match self {
            Self::Record { form, name } if *form != RecordName::Vendor => Some(name),
            _ => None,
        }
    }

    /// The label before `._saip` in that name.
    pub fn instance_label(&self) -> Option<&str> {
        self.record_of_instance().and_then(|name| Some(&name[..name.bytes().position(|byte| byte == b'.')?]))
    }
}
