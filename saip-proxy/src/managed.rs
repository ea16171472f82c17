//! The certificates that the daemon obtains by ACME, and the answers that prove its names to the authority.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;
use rustls::sign::CertifiedKey;

/// The protocol in which an authority asks for the answer to TLS-ALPN-01 (RFC 8737).
pub(crate) const CHALLENGE_PROTOCOL: &[u8] = b"acme-tls/1";

/// Both are by name.
#[derive(Debug, Default)]
pub struct ManagedCertificates {
    pub issued: RwLock<HashMap<String, Arc<CertifiedKey>>>,
    pub challenges: RwLock<HashMap<String, Challenge>>,
}

#[derive(Clone, Debug)]
pub struct Challenge {
    /// The answer to HTTP-01: the token, a dot, and the thumbprint of the account's key.
    pub key_authorization: String,
    /// The answer to TLS-ALPN-01.
    pub certificate: Arc<CertifiedKey>,
}

impl ManagedCertificates {
    /// The answer to HTTP-01, if the target asks for one that is pending.
    pub fn key_authorization(&self, name: &str, target: &str) -> Option<String> {
        let token = target.strip_prefix("/.well-known/acme-challenge/")?;
        let answer = self.challenges.read().get(name)?.key_authorization.clone();
        (answer.split_once('.')?.0 == token).then_some(answer)
    }
}
