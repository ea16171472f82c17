//! Where keys come from: the configuration, DNS, key directories, registries and first use.

mod apertoid;
mod asns;
mod candidate;
mod directory;
mod dns;
mod first_use;
mod found;
mod passed;
mod pinned;
mod queue;
mod registries;
mod search;

pub use apertoid::{ApertoSearch, LastKeys};
pub use asns::Asns;
pub use candidate::{Candidate, Candidates, MAX_KEYS};
pub use directory::{Directories, Directory, DirectoryConfig, Listed};
pub use dns::{
    Dns, DnsConfig, DnsError, Dnssec, ProvenNames, RefreshReason, addresses, confirmed_host, names_networks,
};
pub use first_use::{FirstUse, FirstUseStore, Stateless};
pub use found::{FlawedRecord, Found, NoKey, Source};
pub use pinned::{Pinned, PinnedKey, SharedSecret};
pub use registries::{ProvenIds, Registries, RegistryConfig};
pub use search::{Search, find, find_vendor_wide};
