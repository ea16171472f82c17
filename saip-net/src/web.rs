//! HTTP and HTTPS towards servers that the user has named.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use hyper::body::Body;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

pub type Certificates = Vec<CertificateDer<'static>>;
pub type Client<B> = hyper_util::client::legacy::Client<HttpsConnector<HttpConnector>, B>;

/// It keeps its connections, and trusts `roots` beside the system's.
pub fn client<B: Body<Data: Send> + Send>(roots: &[CertificateDer<'static>]) -> Client<B> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(std::time::Duration::from_secs(10)));
    let connector =
        HttpsConnectorBuilder::new().with_tls_config(tls(roots)).https_or_http().enable_http1().wrap_connector(tcp);
    let idle = std::time::Duration::from_secs(5);
    hyper_util::client::legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(idle)
        .build(connector)
}

/// It trusts `more` beside the system's.
pub fn tls(more: &[CertificateDer<'static>]) -> ClientConfig {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        rustls_native_certs::load_native_certs().certs.into_iter().chain(more.iter().cloned()),
    );
    let builder = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    builder
        .with_safe_default_protocol_versions()
        .expect("aws-lc has TLS 1.2 and 1.3")
        .with_root_certificates(roots)
        .with_no_client_auth()
}

/// Those of a PEM file, if one is named.
pub fn certificates(path: Option<&Path>) -> Result<Certificates> {
    let Some(path) = path else { return Ok(Vec::new()) };
    let read = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .with_context(|| path.display().to_string())?;
    ensure!(!read.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(read)
}

/// A URL that paths can be added to.
pub fn base_url(text: &str) -> Result<String> {
    let is_plain = |url: &http::Uri| {
        matches!(url.scheme_str(), Some("http" | "https"))
            && url.query().is_none()
            && !text.contains(['@', '#'])
            && text.len() <= 256
    };
    text.parse().ok().filter(is_plain).context("write the URL like https://host.example")?;
    Ok(text.trim_end_matches('/').into())
}
