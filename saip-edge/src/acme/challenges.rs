//! Has the listeners answer an authority's challenges. In a fleet the authority may ask any node.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::crypto::aws_lc_rs::sign::any_ecdsa_type;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::CertifiedKey;
use saip_proxy::{Challenge, ManagedCertificates};
use sha2::{Digest, Sha256};

use crate::fleet::FleetStore;

/// How often a node asks the fleet's store for challenges.
pub const PERIOD: Duration = Duration::from_secs(1);

pub struct Challenges {
    pub managed: Arc<ManagedCertificates>,
    pub fleet: Option<Rc<FleetStore>>,
    /// The name whose challenge this node has posted. It makes one order at a time.
    posted: Cell<Option<String>>,
}

impl Challenges {
    pub fn new(managed: Arc<ManagedCertificates>, fleet: Option<Rc<FleetStore>>) -> Self {
        Self { managed, fleet, posted: None.into() }
    }

    /// Returns when every node has had time to learn of it.
    pub async fn post(&self, name: &str, key_authorization: &str) -> Result<()> {
        self.posted.set(Some(name.into()));
        match &self.fleet {
            Some(fleet) => {
                fleet.certificates.post_challenge(name, key_authorization).await?;
                tokio::time::sleep(3 * PERIOD).await;
            }
            None => drop(self.managed.challenges.write().insert(name.into(), challenge(name, key_authorization)?)),
        }
        Ok(())
    }

    pub async fn withdraw(&self) {
        let Some(name) = self.posted.take() else { return };
        self.managed.challenges.write().remove(&name);
        if let Some(fleet) = &self.fleet {
            // Otherwise it expires.
            let _ = fleet.certificates.withdraw_challenge(&name).await;
        }
    }

    /// Takes up the fleet's challenges for the names that are `wanted`.
    pub async fn follow(&self, wanted: impl Fn(&str) -> bool) {
        let Some(fleet) = &self.fleet else { return };
        let Ok(posted) = fleet.certificates.challenges().await else { return };
        let known = self.managed.challenges.read().clone();
        let answer = |(name, text): (String, String)| {
            let same = known.get(&name).filter(|it| it.key_authorization == text).cloned();
            same.or_else(|| challenge(&name, &text).ok()).map(|challenge| (name, challenge))
        };
        let answers = posted.into_iter().filter(|(name, _)| wanted(name)).filter_map(answer).collect();
        *self.managed.challenges.write() = answers;
    }
}

fn challenge(name: &str, key_authorization: &str) -> Result<Challenge> {
    let (mut params, key) = (CertificateParams::new([name.into()])?, KeyPair::generate()?);
    params.custom_extensions.push(CustomExtension::new_acme_identifier(&Sha256::digest(key_authorization)));
    let (chain, key) = (vec![params.self_signed(&key)?.into()], PrivateKeyDer::Pkcs8(key.serialize_der().into()));
    let certificate = CertifiedKey::new(chain, any_ecdsa_type(&key)?).into();
    Ok(Challenge { key_authorization: key_authorization.into(), certificate })
}
