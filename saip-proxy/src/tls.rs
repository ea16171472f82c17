//! A listener's TLS, and the certificates of its clients.

use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{DigitallySignedStruct, DistinguishedName, ServerConfig, ServerConnection, SignatureScheme};

use crate::managed::{CHALLENGE_PROTOCOL, ManagedCertificates};

/// The most names of one client certificate that are kept.
const MAX_NAMES: usize = 128;

/// A reload replaces what it holds.
pub struct Tls(ArcSwap<Current>);

struct Current {
    config: Arc<ServerConfig>,
    clients: Option<Arc<dyn ClientCertVerifier>>,
    resolver: Arc<SniResolver>,
}

/// The first certificate that is for the name which the client asks for, or else the very first.
#[derive(Debug)]
struct SniResolver {
    from_files: Vec<Arc<CertifiedKey>>,
    /// Their certificates come first, once they have been issued.
    managed_names: Vec<String>,
    managed: OnceLock<Arc<ManagedCertificates>>,
}

/// Takes any certificate whose key the client holds. One that is not trusted must only count for nothing, and
/// not end the handshake.
#[derive(Debug)]
struct OptionalClientAuth(Arc<dyn ClientCertVerifier>);

impl Tls {
    /// With `clients`, each client is asked for a certificate, and need not give one.
    pub fn new(
        from_files: Vec<Arc<CertifiedKey>>,
        managed_names: Vec<String>,
        clients: Option<Arc<dyn ClientCertVerifier>>,
        speaks_http: bool,
    ) -> Self {
        let resolver = Arc::new(SniResolver { from_files, managed_names, managed: OnceLock::new() });
        let builder = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .expect("aws-lc has TLS 1.2 and 1.3");
        let builder = match clients.clone() {
            Some(verifier) => builder.with_client_cert_verifier(Arc::new(OptionalClientAuth(verifier))),
            None => builder.with_no_client_auth(),
        };
        let mut config = builder.with_cert_resolver(resolver.clone());
        if speaks_http {
            config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
            config.alpn_protocols.extend((!resolver.managed_names.is_empty()).then(|| CHALLENGE_PROTOCOL.into()));
        }
        Self(ArcSwap::from_pointee(Current { config: config.into(), clients, resolver }))
    }

    pub fn acceptor(&self) -> tokio_rustls::TlsAcceptor {
        self.0.load().config.clone().into()
    }

    /// The DNS names in its own certificates.
    pub fn names(&self) -> Vec<String> {
        let from_files = self.certificates_from_files().into_iter().flat_map(|it| Self::names_of(&it));
        from_files.chain(self.managed_names()).collect()
    }

    pub fn names_of(identity: &CertifiedKey) -> Vec<String> {
        let leaf = identity.cert.first().and_then(|der| webpki::EndEntityCert::try_from(der).ok());
        leaf.iter().flat_map(|leaf| leaf.valid_dns_names().map(str::to_ascii_lowercase)).collect()
    }

    pub fn certificates_from_files(&self) -> Vec<Arc<CertifiedKey>> {
        self.0.load().resolver.from_files.clone()
    }

    pub fn managed_names(&self) -> Vec<String> {
        self.0.load().resolver.managed_names.clone()
    }

    /// Says where the certificates of its managed names are.
    pub fn draw_on(&self, managed: &Arc<ManagedCertificates>) {
        self.0.load().resolver.managed.get_or_init(|| managed.clone());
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

impl SniResolver {
    fn issued(&self, name: &str) -> Option<Arc<CertifiedKey>> {
        let name = self.managed_names.iter().find(|own| *own == name)?;
        self.managed.get()?.issued.read().get(name).cloned()
    }

    fn file_for(&self, name: &str) -> Option<Arc<CertifiedKey>> {
        let name = ServerName::try_from(name).ok().filter(|_| self.from_files.len() > 1)?;
        let is_for = |identity: &CertifiedKey| {
            webpki::EndEntityCert::try_from(identity.cert.first()?).ok()?.verify_is_valid_for_subject_name(&name).ok()
        };
        self.from_files.iter().find(|identity| is_for(identity).is_some()).cloned()
    }
}

impl ResolvesServerCert for SniResolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        if hello.alpn().is_some_and(|offered| offered.eq([CHALLENGE_PROTOCOL])) {
            return Some(self.managed.get()?.challenges.read().get(hello.server_name()?)?.certificate.clone());
        }
        let named = hello.server_name().and_then(|name| self.issued(name).or_else(|| self.file_for(name)));
        named.or_else(|| self.from_files.first().cloned()).or_else(|| self.issued(self.managed_names.first()?))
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
