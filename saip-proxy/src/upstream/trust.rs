//! Which certificates of an `https` upstream are trusted.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

/// Trusts a certificate that the roots vouch for, and also one that is itself among them. `openssl req -x509` marks
/// its certificate as an authority's, and the Web PKI's rules never take such a one as a server's.
#[derive(Debug)]
pub struct UpstreamVerifier {
    roots: Arc<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl UpstreamVerifier {
    pub fn new(roots: Arc<RootCertStore>) -> Self {
        Self { roots, algorithms: default_provider().signature_verification_algorithms }
    }

    /// It has a root's name and key. The handshake proves that the upstream holds that key.
    fn is_root(&self, certificate: &CertificateDer<'_>) -> bool {
        webpki::anchor_from_trusted_cert(certificate)
            .is_ok_and(|anchor| anchor.name_constraints.is_none() && self.roots.roots.contains(&anchor))
    }
}

impl ServerCertVerifier for UpstreamVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(leaf)?;
        let vouched = verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, chain, now, self.algorithms.all);
        let named = verify_server_name(&parsed, name);
        if self.is_root(leaf) {
            forgive(vouched, lacks_only_an_issuer).and(forgive(named, has_no_names))?;
        } else {
            vouched.and(named)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, leaf, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, leaf, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn forgive(checked: Result<(), Error>, is_forgiven: fn(&CertificateError) -> bool) -> Result<(), Error> {
    match checked {
        Err(Error::InvalidCertificate(error)) if is_forgiven(&error) => Ok(()),
        checked => checked,
    }
}

/// webpki gives these only for a certificate that is in date.
fn lacks_only_an_issuer(error: &CertificateError) -> bool {
    match error {
        CertificateError::Other(other) => matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity)),
        error => *error == CertificateError::UnknownIssuer,
    }
}

/// By default `openssl req` writes only a common name, which is free text.
fn has_no_names(error: &CertificateError) -> bool {
    matches!(error, CertificateError::NotValidForNameContext { presented, .. } if presented.is_empty())
}
