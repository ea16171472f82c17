//! Reads certificates and their keys. Each error names the file.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use saip_input::{pem_labels, pem_text};
use saip_proxy::Certificate;
use toml::Spanned;

use super::error::{Checked, Source, read_text};

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let text = read_pem(path)?;
    let read = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    read.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| {
        let cause = content(&text, "CERTIFICATE").unwrap_or("give a PEM file with BEGIN CERTIFICATE");
        format!("{} holds no readable certificate; {cause}", path.display())
    })
}

pub fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let text = read_pem(path)?;
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| {
        let cause = match text.contains("ENCRYPTED") {
            true => "it has a passphrase, which `openssl pkey -in FILE` removes",
            false => content(&text, "PRIVATE KEY").unwrap_or("give a PEM file with BEGIN PRIVATE KEY"),
        };
        format!("{} holds no readable private key; {cause}", path.display())
    })
}

/// The certificates of a CA file. A bundle often has a few old ones, so only the lapse of all is worth a warning.
pub fn authorities(name: &Spanned<PathBuf>, source: &Source) -> Checked<Vec<CertificateDer<'static>>> {
    let path = source.input(name.get_ref());
    let certificates = certificates(&path).map_err(|message| source.error(name.span(), message))?;
    let lapses: Option<Vec<_>> = certificates.iter().map(|der| lapse(der)).collect();
    if let Some([first, ..]) = lapses.as_deref() {
        source.warn(
            name.span(),
            format!("the first certificate in {} {first}, and it has no better one", path.display()),
        );
    }
    Ok(certificates)
}

pub fn roots(name: &Spanned<PathBuf>, source: &Source) -> Checked<RootCertStore> {
    store(authorities(name, source)?).ok_or_else(|| {
        source.error(name.span(), format!("{} holds no certificate that can be trusted", name.get_ref().display()))
    })
}

pub fn system_roots() -> Result<RootCertStore, &'static str> {
    store(rustls_native_certs::load_native_certs().certs)
        .ok_or("the system trusts no certificate; install ca-certificates, or name a CA file")
}

/// What is wrong with a certificate's dates just now.
pub fn lapse(der: &[u8]) -> Option<String> {
    Certificate::parse(der).ok()?.lapse(Duration::from_secs(UnixTime::now().as_secs()))
}

pub fn read_pem(path: &Path) -> Result<String, String> {
    pem_text(&read_text(path)?).map_err(|error| format!("{}: {error}", path.display()))
}

fn store(certificates: Vec<CertificateDer<'static>>) -> Option<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    (!roots.is_empty()).then_some(roots)
}

/// What a file holds in place of a readable section with the `wanted` label.
fn content(text: &str, wanted: &str) -> Option<&'static str> {
    if text.is_empty() {
        return Some("it is empty");
    }
    let label = pem_labels(text).find(|label| label.ends_with(wanted)).or(pem_labels(text).next())?;
    Some(match label {
        "TRUSTED CERTIFICATE" => "it is in OpenSSL's own form, which `openssl x509 -in FILE` converts",
        "OPENSSH PRIVATE KEY" => "it is a key for SSH",
        "PKCS7" => "it is a PKCS #7 bundle, which `openssl pkcs7 -print_certs -in FILE` converts",
        _ if label.ends_with(wanted) => "its base64 is damaged, so copy it again",
        _ if label.ends_with("CERTIFICATE REQUEST") => "it is a request for a certificate, which a CA has yet to sign",
        _ if label.ends_with("CERTIFICATE") => "it is a certificate",
        _ if label.ends_with("PRIVATE KEY") => "it is a private key",
        _ if label.ends_with("PUBLIC KEY") => "it is a public key",
        _ => return None,
    })
}
