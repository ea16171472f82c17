//! Which certificates of an `https` upstream are trusted.

use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use crate::certificate::Certificate;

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
        if let Some(old) = of_version_1(leaf) {
            let fault = match (self.is_root(leaf), old.is_in_date(Duration::from_secs(now.as_secs()))) {
                (true, true) => return Ok(ServerCertVerified::assertion()),
                (true, false) => "has expired, or is not valid yet",
                (false, _) => "is of version 1, which names no host; put that certificate itself in upstream_ca_file",
            };
            return Err(Error::General(format!("its certificate {fault}")));
        }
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
        let Some(old) = of_version_1(leaf) else {
            return verify_tls12_signature(message, leaf, signature, &self.algorithms);
        };
        let key = SubjectPublicKeyInfoDer::from(old.public_key);
        let key = webpki::RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        // In TLS 1.2 a scheme does not name the curve, so it stands for several algorithms.
        let of_scheme = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signature.scheme);
        let mut algorithms = of_scheme.flat_map(|(_, algorithms)| *algorithms);
        match algorithms.any(|algorithm| key.verify_signature(*algorithm, message, signature.signature()).is_ok()) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match of_version_1(leaf) {
            Some(old) => {
                verify_tls13_signature_with_raw_key(message, &old.public_key.into(), signature, &self.algorithms)
            }
            None => verify_tls13_signature(message, leaf, signature, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// `openssl x509 -req` makes such certificates.
fn of_version_1<'a>(certificate: &'a CertificateDer<'_>) -> Option<Certificate<'a>> {
    Certificate::parse(certificate).ok().filter(|certificate| certificate.is_version_1)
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
