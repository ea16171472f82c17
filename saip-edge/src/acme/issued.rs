//! A certificate that has been issued, with its key.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use saip_proxy::{Certificate, Tls};
use serde::{Deserialize, Serialize};

use super::folder::{VERSION, check_version};

pub struct Issued {
    pub identity: Arc<CertifiedKey>,
    /// In Unix seconds.
    pub validity: Range<u64>,
    /// As it is stored, on disk and in a fleet's store.
    pub text: String,
}

/// Both are PEM.
#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    chain: String,
    key: String,
}

impl Issued {
    pub fn new(name: &str, chain: String, key: String) -> Result<Self> {
        Self::read(name, serde_json::to_string(&Stored { version: VERSION, chain, key })?)
    }

    pub fn read(name: &str, text: String) -> Result<Self> {
        check_version(&text)?;
        let Stored { chain, key, .. } = serde_json::from_str(&text)?;
        let chain = CertificateDer::pem_slice_iter(chain.as_bytes()).collect::<Result<_, _>>()?;
        let identity =
            CertifiedKey::from_der(chain, PrivateKeyDer::from_pem_slice(key.as_bytes())?, &default_provider())?;
        ensure!(Tls::names_of(&identity).iter().any(|own| own == name), "the certificate is for another name");
        let leaf = Certificate::parse(identity.end_entity_cert()?).ok().context("the certificate is damaged")?;
        let validity = leaf.not_before.as_secs()..leaf.not_after.as_secs();
        Ok(Self { identity: identity.into(), validity, text })
    }

    /// Whether a third of its life is left, or less.
    pub fn is_due(&self, now: u64) -> bool {
        let Range { start, end } = self.validity;
        now >= end - end.saturating_sub(start) / 3
    }

    /// An authority may shorten its lifetimes, so it is the later start that counts.
    pub fn is_newer_than(&self, other: &Self) -> bool {
        self.validity.start > other.validity.start
    }
}
