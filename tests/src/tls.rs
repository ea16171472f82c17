//! One self-signed certificate for `localhost`, made anew in each run.

use std::sync::{Arc, LazyLock};

use rcgen::{CertifiedKey, KeyPair};
use rustls::client::WantsClientCert;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig};

pub static IDENTITY: LazyLock<CertifiedKey<KeyPair>> =
    LazyLock::new(|| rcgen::generate_simple_self_signed(["localhost".into(), "127.0.0.1".into()]).unwrap());

pub fn name() -> ServerName<'static> {
    "localhost".try_into().unwrap()
}

pub fn client_builder() -> ConfigBuilder<ClientConfig, WantsClientCert> {
    builder_trusting(IDENTITY.cert.der())
}

fn builder_trusting(certificate: &CertificateDer<'static>) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();
    ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
}

pub fn client(protocol: &str) -> Arc<ClientConfig> {
    client_trusting(IDENTITY.cert.der(), protocol)
}

pub fn client_trusting(certificate: &CertificateDer<'static>, protocol: &str) -> Arc<ClientConfig> {
    let mut config = builder_trusting(certificate).with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    config.into()
}

pub fn server(protocol: &str) -> Arc<ServerConfig> {
    server_as(&IDENTITY, protocol)
}

pub fn server_as(identity: &CertifiedKey<KeyPair>, protocol: &str) -> Arc<ServerConfig> {
    let key = PrivateKeyDer::try_from(identity.signing_key.serialize_der()).unwrap();
    let builder = ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth();
    let mut config = builder.with_single_cert(vec![identity.cert.der().clone()], key).unwrap();
    config.alpn_protocols = vec![protocol.into()];
    config.into()
}
