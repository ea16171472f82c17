//! A listener's TLS, and the certificates of its clients.

use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use rustls::{DigitallySignedStruct, DistinguishedName, ServerConfig, ServerConnection, SignatureScheme};
use toml::Spanned;

use super::check::Checked;
use super::error::Source;
use super::{Role, file, pem};

/// The most names of one client certificate that are kept.
const MAX_NAMES: usize = 128;

/// A reload replaces what it holds.
pub struct Tls(ArcSwap<Current>);

struct Current {
    config: Arc<ServerConfig>,
    clients: Option<Arc<dyn ClientCertVerifier>>,
}

/// The first certificate that is for the name which the client asks for, or else the very first.
#[derive(Debug)]
struct ByName(Vec<Arc<CertifiedKey>>);

/// Takes any certificate whose key the client holds. One that is not trusted must only count for nothing, and
/// not end the handshake.
#[derive(Debug)]
struct Lenient(Arc<dyn ClientCertVerifier>);

impl Tls {
    pub(super) fn check(entry: &file::Tls, role: &Role, source: &Source) -> Checked<Self> {
        let more = entry.more.iter().map(|more| (&more.certificate, &more.key));
        let identities = [(&entry.certificate, &entry.key)]
            .into_iter()
            .chain(more)
            .map(|(certificate, key)| identity(certificate, key, source));
        let resolver = Arc::new(ByName(identities.collect::<Checked<_>>()?));
        let clients = entry.client_ca_file.as_ref().map(|name| {
            let verifier = pem::roots(Some(&source.input(name.get_ref()))).and_then(|roots| {
                let builder = WebPkiClientVerifier::builder_with_provider(roots.into(), default_provider().into());
                builder.build().map_err(|error| error.to_string())
            });
            verifier.map_err(|message| source.error(name.span(), message))
        });
        let clients = clients.transpose()?;
        let builder = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .expect("aws-lc has TLS 1.2 and 1.3");
        let builder = match clients.clone() {
            Some(verifier) => builder.with_client_cert_verifier(Arc::new(Lenient(verifier))),
            None => builder.with_no_client_auth(),
        };
        let mut config = builder.with_cert_resolver(resolver);
        if !matches!(role, Role::Smtp(_)) {
            config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
        }
        Ok(Self(ArcSwap::from_pointee(Current { config: config.into(), clients })))
    }

    pub fn acceptor(&self) -> tokio_rustls::TlsAcceptor {
        self.0.load().config.clone().into()
    }

    /// Connections that are open keep what they were made with.
    pub fn replace(&self, new: &Self) {
        self.0.store(new.0.load_full());
    }

    /// The DNS names in the client's certificate, if `client_ca_file` vouches for that.
    pub fn certified_names(&self, session: &ServerConnection) -> Vec<String> {
        let names = || {
            let (leaf, chain) = session.peer_certificates()?.split_first()?;
            self.0.load().clients.as_ref()?.verify_client_cert(leaf, chain, UnixTime::now()).ok()?;
            let leaf = webpki::EndEntityCert::try_from(leaf).ok()?;
            Some(leaf.valid_dns_names().take(MAX_NAMES).map(str::to_ascii_lowercase).collect())
        };
        names().unwrap_or_default()
    }
}

fn identity(certificate: &Spanned<PathBuf>, key: &Spanned<PathBuf>, source: &Source) -> Checked<Arc<CertifiedKey>> {
    let [certificate_path, key_path] = [certificate, key].map(|path| source.input(path.get_ref()));
    let chain = pem::certificates(&certificate_path).map_err(|message| source.error(certificate.span(), message))?;
    let private = pem::private_key(&key_path).map_err(|message| source.error(key.span(), message))?;
    CertifiedKey::from_der(chain, private, &default_provider()).map(Arc::new).map_err(|error| {
        let (key_path, certificate_path) = (key_path.display(), certificate_path.display());
        source.error(
            key.span(),
            format!("{key_path} does not fit {certificate_path} ({error}); give the key of its first certificate"),
        )
    })
}

impl ResolvesServerCert for ByName {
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

impl ClientCertVerifier for Lenient {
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
        self.0.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.0.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}
