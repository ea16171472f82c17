//! Where the load goes.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use http::Uri;
use rustls::client::Resumption;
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
    pub user_agent: String,
    /// Further header lines, without their endings.
    pub headers: Vec<String>,
    pub is_http2: bool,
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
            user_agent: "saip-bench".into(),
            headers: Vec::new(),
            is_http2: false,
        })
    }

    /// Without TLS, the server must take HTTP/2 with no upgrade.
    pub fn with_http2(self) -> Self {
        Self { is_http2: true, ..self.with_tls(|config| config.alpn_protocols = vec![b"h2".into()]) }
    }

    /// Every handshake is then a full one.
    pub(crate) fn without_resumption(self) -> Self {
        self.with_tls(|config| config.resumption = Resumption::disabled())
    }

    /// An unsigned request, up to the empty line that ends it.
    pub fn head(&self) -> String {
        let start = format!("GET {} HTTP/1.1\r\nHost: {}\r\nUser-Agent: {}\r\n", self.path, self.host, self.user_agent);
        self.headers.iter().fold(start, |head, line| head + line + "\r\n")
    }

    fn with_tls(mut self, change: impl FnOnce(&mut ClientConfig)) -> Self {
        if let Some((config, _)) = &mut self.tls {
            change(Arc::make_mut(config));
        }
        self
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
