//! The listeners' certificates, and when each ends.

use std::fmt;
use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use saip_proxy::{Certificate, Tls};
use serde::{Deserialize, Serialize};

use crate::acme::Renewer;
use crate::listeners::OpenListeners;

/// An entry of `certificates` in `saip-edge status --json`.
#[derive(Debug, Serialize, Deserialize)]
pub struct CertificateStatus {
    /// Its first DNS name, or else its listener's address.
    pub name: String,
    pub acme: bool,
    /// In Unix seconds. Both are 0 until it has been issued.
    pub not_before: u64,
    pub not_after: u64,
    /// Why the last order has failed.
    pub error: Option<String>,
}

impl CertificateStatus {
    /// Of those that share a name and a source, only the one that ends first.
    pub fn all(listeners: &OpenListeners, renewer: &Renewer) -> Vec<Self> {
        let new =
            |name, acme, Range { start, end }, error| Self { name, acme, not_before: start, not_after: end, error };
        let managed =
            renewer.all().into_iter().map(|(name, validity, error)| new(name, true, validity.unwrap_or(0..0), error));
        let mut all = Vec::from_iter(managed);
        for open in listeners.all() {
            for identity in open.config.settings.tls.iter().flat_map(Tls::certificates_from_files) {
                let name =
                    Tls::names_of(&identity).into_iter().next().unwrap_or_else(|| open.sockets.address.to_string());
                let leaf = identity.cert.first().and_then(|der| Certificate::parse(der).ok());
                all.extend(
                    leaf.map(|leaf| new(name, false, leaf.not_before.as_secs()..leaf.not_after.as_secs(), None)),
                );
            }
        }
        all.sort_by(|a, b| (&a.name, a.acme, a.not_after).cmp(&(&b.name, b.acme, b.not_after)));
        all.dedup_by(|a, b| (&a.name, a.acme) == (&b.name, b.acme));
        all
    }

    pub fn source(&self) -> &'static str {
        if self.acme { "acme" } else { "file" }
    }
}

impl fmt::Display for CertificateStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({}): ", self.name, self.source())?;
        match self.not_after {
            0 => f.write_str("not yet issued")?,
            end => {
                let end = UNIX_EPOCH + Duration::from_secs(end);
                let state = if end < SystemTime::now() { "EXPIRED since" } else { "until" };
                write!(f, "{state} {}", humantime::format_rfc3339_seconds(end))?;
            }
        }
        self.error.iter().try_for_each(|error| write!(f, "; the last order has FAILED: {error}"))
    }
}
