//! A listener's TLS, and the certificates of its clients.

use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{DigitallySignedStruct, DistinguishedName, ServerConfig, ServerConnection, SignatureScheme};

/// The most names of one client certificate that are kept.
const MAX_NAMES: usize = 128;

/// A reload replaces what it holds.
pub struct Tls(ArcSwap<Current>);

struct Current {
    config: Arc<ServerConfig>,
    clients: Option<Arc<dyn ClientCertVerifier>>,
    names: Vec<String>,
}

/// The first certificate that is for the name which the client asks for, or else the very first.
#[derive(Debug)]
struct SniResolver(Vec<Arc<CertifiedKey>>);

/// Takes any certificate whose key the client holds. One that is not trusted must only count for nothing, and
/// not end the handshake.
#[derive(Debug)]
struct OptionalClientAuth(Arc<dyn ClientCertVerifier>);

impl Tls {
    /// With `clients`, each client is asked for a certificate, and need not give one.
    pub fn new(
        certificates: Vec<Arc<CertifiedKey>>,
        clients: Option<Arc<dyn ClientCertVerifier>>,
        speaks_http: bool,
    ) -> Self {
        let leaves = certificates.iter().filter_map(|it| webpki::EndEntityCert::try_from(it.cert.first()?).ok());
        let names =
            leaves.flat_map(|leaf| Vec::from_iter(leaf.valid_dns_names().map(str::to_ascii_lowercase))).collect();
        let builder = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .expect("aws-lc has TLS 1.2 and 1.3");
        let builder = match clients.clone() {
            Some(verifier) => builder.with_client_cert_verifier(Arc::new(OptionalClientAuth(verifier))),
            None => builder.with_no_client_auth(),
        };
        let mut config = builder.with_cert_resolver(Arc::new(SniResolver(certificates)));
        if speaks_http {
            config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
        }
        Self(ArcSwap::from_pointee(Current { config: config.into(), clients, names }))
    }

    pub fn acceptor(&self) -> tokio_rustls::TlsAcceptor {
        self.0.load().config.clone().into()
    }

    /// The DNS names in its own certificates.
    pub fn names(&self) -> Vec<String> {
        self.0.load().names.clone()
    }

    /// Connections that are open keep what they were made with.
    pub fn replace(&self, new: &Self) {
        self.0.store(new.0.load_full());
    }

    /// The DNS names in the client's certificate, if the clients' verifier vouches for that.
    pub(crate) fn certified_names(&self, session: &ServerConnection) -> Vec<String> {
        let names = || {
            let (leaf, chain) = session.peer_certificates()?.split_first()?;
            self.0.load().clients.as_ref()?.verify_client_cert(leaf, chain, UnixTime::now()).ok()?;
            let leaf = webpki::EndEntityCert::try_from(leaf).ok()?;
            Some(leaf.valid_dns_names().take(MAX_NAMES).map(str::to_ascii_lowercase).collect())
        };
        names().unwrap_or_default()
    }
}

impl ResolvesServerCert for SniResolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().filter(|_| self.0.len() > 1).and_then(|name| ServerName::try_from(name).ok());
        let is_for = |identity: &CertifiedKey, name| {
            webpki::EndEntityCert::try_from(identity.cert.first()?).ok()?.verify_is_valid_for_subject_name(name).ok()
        };
        name.as_ref()
            .and_then(|name| self.0.iter().find(|identity| is_for(identity, name).is_some()))
            .or(self.0.first())
            .cloned()
    }
}

impl ClientCertVerifier for OptionalClientAuth {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        unless_unreadable(certificate, || self.0.verify_tls12_signature(message, certificate, signature))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        unless_unreadable(certificate, || self.0.verify_tls13_signature(message, certificate, signature))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}

/// A certificate that webpki cannot read, such as one of version 1, never gives any names. So nothing rests on whether
/// the client holds its key.
fn unless_unreadable(
    certificate: &CertificateDer<'_>,
    verify: impl FnOnce() -> Result<HandshakeSignatureValid, rustls::Error>,
) -> Result<HandshakeSignatureValid, rustls::Error> {
    if webpki::EndEntityCert::try_from(certificate).is_ok() {
        verify()
    } else {
        Ok(HandshakeSignatureValid::assertion())
    }
}
