//! Where the load goes.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use http::Uri;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};

#[derive(Clone)]
pub struct Target {
    pub address: SocketAddr,
    pub host: String,
    /// With its query.
    pub path: String,
    pub tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
}

impl Target {
    /// For HTTPS, the certificates in `ca_file` are trusted in place of the system's.
    pub fn new(url: &str, ca_file: Option<&Path>) -> Result<Self> {
        let url: Uri = url.parse().context("the URL cannot be read")?;
        let (authority, is_tls) = match (url.authority(), url.scheme_str()) {
            (Some(authority), Some(scheme @ ("http" | "https"))) if !authority.as_str().contains('@') => {
                (authority, scheme == "https")
            }
            _ => bail!("write the URL like http://127.0.0.1:8080/ or https://site.example/path"),
        };
        let (name, port) =
            (authority.host().trim_matches(['[', ']']), authority.port_u16().unwrap_or(if is_tls { 443 } else { 80 }));
        let address = (name, port).to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
        Ok(Self {
            address: address.with_context(|| format!("cannot find the address of {name}"))?,
            host: authority.to_string(),
            path: url.query().map_or_else(|| url.path().into(), |query| format!("{}?{query}", url.path())),
            tls: if is_tls { Some((tls(ca_file)?, ServerName::try_from(name)?.to_owned())) } else { None },
        })
    }
}

fn tls(ca_file: Option<&Path>) -> Result<Arc<ClientConfig>> {
    let certificates = match ca_file {
        Some(path) => CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect)
            .with_context(|| format!("cannot read {}", path.display()))?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    ensure!(
        roots.add_parsable_certificates(certificates).0 > 0,
        "no certificate is trusted; give a PEM file with --ca-file"
    );
    let builder = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let mut config = builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".into()];
    Ok(config.into())
}
