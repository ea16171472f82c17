//! Reads the files of a listener's `tls` table.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;
use rustls::server::WebPkiClientVerifier;
use rustls::sign::{CertifiedKey, SigningKey};
use saip_proxy::{Certificate, Tls};
use toml::Spanned;

use super::error::{Checked, Source};
use super::{acme, file, pem};

/// `span` is that of the listener.
pub fn check(entry: &file::Tls, speaks_http: bool, span: Range<usize>, source: &Source) -> Checked<Tls> {
    let first = match (&entry.certificate, &entry.key) {
        (Some(certificate), Some(key)) => Some((certificate, key)),
        (Some(certificate), None) => return Err(source.error(certificate.span(), "this table needs `key`; add it")),
        (None, Some(key)) => return Err(source.error(key.span(), "this table needs `certificate`; add it")),
        (None, None) if entry.acme.is_empty() => {
            return Err(source.error(span, "`tls` needs `certificate` and `key`, or names in `acme`; add them"));
        }
        (None, None) => None,
    };
    let managed_names = entry.acme.iter().map(|name| acme::name(name, source)).collect::<Checked<_>>()?;
    let more = entry.more.iter().map(|more| (&more.certificate, &more.key));
    let identities = first.into_iter().chain(more).map(|(certificate, key)| identity(certificate, key, source));
    let certificates = identities.collect::<Checked<_>>()?;
    let clients = entry.client_ca_file.as_ref().map(|name| {
        let roots = pem::roots(name, source)?.into();
        let verifier = WebPkiClientVerifier::builder_with_provider(roots, default_provider().into()).build();
        verifier.map_err(|error| source.error(name.span(), error))
    });
    Ok(Tls::new(certificates, managed_names, clients.transpose()?, speaks_http))
}

pub fn identity(certificate: &Spanned<PathBuf>, key: &Spanned<PathBuf>, source: &Source) -> Checked<Arc<CertifiedKey>> {
    let [certificate_path, key_path] = [certificate, key].map(|path| source.input(path.get_ref()));
    let chain = pem::certificates(&certificate_path).map_err(|message| source.error(certificate.span(), message))?;
    let private = pem::private_key(&key_path).map_err(|message| source.error(key.span(), message))?;
    let (certificate_file, key_file) = (certificate_path.display(), key_path.display());
    let private = default_provider().key_provider.load_private_key(private).map_err(|_| {
        let kinds = "RSA of 2,048 to 8,192 bits, ECDSA on P-256, P-384 or P-521, or Ed25519";
        source.error(key.span(), format!("the key in {key_file} is damaged, or is not {kinds}"))
    })?;
    let identity = CertifiedKey::new(chain, private);
    // rustls cannot compare a key with a certificate of version 1, though it can serve one.
    let place = identity.keys_match().map_or_else(|_| place_in_chain(&*identity.key, &identity.cert), |()| Some(1));
    let leaf = Certificate::parse(&identity.cert[0]);
    match place {
        Some(1) => {}
        Some(place) => {
            let message = format!("the key belongs to certificate {place} in {certificate_file}; put that one first");
            return Err(source.error(certificate.span(), message));
        }
        None if leaf.is_err() => {
            let message = format!("the first certificate in {certificate_file} is damaged; copy it again");
            return Err(source.error(certificate.span(), message));
        }
        None => {
            let message = format!("{key_file} does not fit {certificate_file}; give the key of its first certificate");
            return Err(source.error(key.span(), message));
        }
    }
    if leaf.is_ok_and(|leaf| leaf.is_version_1) {
        let effect = "which has no subjectAltName, so browsers refuse it";
        source.warn(certificate.span(), format!("{certificate_file} is a version 1 certificate, {effect}"));
    }
    for (place, der) in (1..).zip(&identity.cert) {
        let damage = || (place > 1 && Certificate::parse(der).is_err()).then(|| "is damaged".into());
        if let Some(fault) = pem::lapse(der).or_else(damage) {
            source.warn(certificate.span(), format!("certificate {place} in {certificate_file} {fault}"));
        }
    }
    Ok(identity.into())
}

/// Which certificate is the key's, from 1.
fn place_in_chain(key: &dyn SigningKey, chain: &[CertificateDer<'_>]) -> Option<usize> {
    let public = key.public_key()?;
    chain.iter().position(|der| Certificate::parse(der).is_ok_and(|it| *it.public_key == *public)).map(|at| at + 1)
}
