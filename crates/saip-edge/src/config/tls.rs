//! A listener's TLS, and the certificates of its clients.

use std::fmt;
use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, ServerConfig, ServerConnection, SignatureScheme};

use super::check::Checked;
use super::error::Source;
use super::{Role, file, pem};

/// The most names of one client certificate that are kept.
const MAX_NAMES: usize = 128;

pub struct Tls {
    pub config: Arc<ServerConfig>,
    chain: Vec<CertificateDer<'static>>,
    clients: Option<Arc<dyn ClientCertVerifier>>,
}

/// Takes any certificate whose key the client holds. One that is not trusted must only count for nothing, and
/// not end the handshake.
#[derive(Debug)]
struct Lenient(Arc<dyn ClientCertVerifier>);

impl Tls {
    pub(super) fn check(entry: &file::Tls, role: &Role, source: &Source) -> Checked<Self> {
        let [certificate_path, key_path] = [&entry.certificate, &entry.key].map(|path| source.input(path.get_ref()));
        let chain =
            pem::certificates(&certificate_path).map_err(|message| source.error(entry.certificate.span(), message))?;
        let key = pem::private_key(&key_path).map_err(|message| source.error(entry.key.span(), message))?;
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
        let mut config = builder.with_single_cert(chain.clone(), key).map_err(|error| {
            let (key, certificate) = (key_path.display(), certificate_path.display());
            source.error(
                entry.key.span(),
                format!("{key} does not fit {certificate} ({error}); give the key of its first certificate"),
            )
        })?;
        if !matches!(role, Role::Smtp(_)) {
            config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
        }
        Ok(Self { config: config.into(), chain, clients })
    }

    /// The DNS names in the client's certificate, if `client_ca_file` vouches for that.
    pub fn certified_names(&self, session: &ServerConnection) -> Vec<String> {
        let names = || {
            let (leaf, chain) = session.peer_certificates()?.split_first()?;
            self.clients.as_ref()?.verify_client_cert(leaf, chain, UnixTime::now()).ok()?;
            let leaf = webpki::EndEntityCert::try_from(leaf).ok()?;
            Some(leaf.valid_dns_names().take(MAX_NAMES).map(str::to_ascii_lowercase).collect())
        };
        names().unwrap_or_default()
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (&self.chain, self.clients.as_ref().map(|verifier| verifier.root_hint_subjects())).fmt(f)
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
