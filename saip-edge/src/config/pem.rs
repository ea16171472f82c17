//! Reads certificates and their keys. Each error names the file.

use std::path::Path;

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::error::read_text;

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        _ => Err(format!("{} holds no readable certificate; give a PEM file with BEGIN CERTIFICATE", path.display())),
    }
}

pub fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_slice(read_pem(path)?.as_bytes())
        .map_err(|_| format!("{} holds no readable private key; give a PEM file without a passphrase", path.display()))
}

/// The certificates in `file`, or else the system's.
pub fn roots(file: Option<&Path>) -> Result<RootCertStore, String> {
    let certificates = match file {
        Some(file) => certificates(file)?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    if roots.is_empty() {
        return Err(match file {
            Some(file) => format!("{} holds no certificate that can be trusted", file.display()),
            None => "the system trusts no certificate; install ca-certificates, or name a CA file".into(),
        });
    }
    Ok(roots)
}

pub fn read_pem(path: &Path) -> Result<String, String> {
    Ok(read_text(path)?.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}
