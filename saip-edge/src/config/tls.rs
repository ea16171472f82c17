//! Reads the files of a listener's `tls` table.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::server::WebPkiClientVerifier;
use rustls::sign::CertifiedKey;
use saip_proxy::Tls;
use toml::Spanned;

use super::error::{Checked, Source};
use super::{file, pem};

pub fn check(entry: &file::Tls, speaks_http: bool, source: &Source) -> Checked<Tls> {
    let more = entry.more.iter().map(|more| (&more.certificate, &more.key));
    let identities = [(&entry.certificate, &entry.key)]
        .into_iter()
        .chain(more)
        .map(|(certificate, key)| identity(certificate, key, source));
    let certificates = identities.collect::<Checked<_>>()?;
    let clients = entry.client_ca_file.as_ref().map(|name| {
        let verifier = pem::roots(Some(&source.input(name.get_ref()))).and_then(|roots| {
            let builder = WebPkiClientVerifier::builder_with_provider(roots.into(), default_provider().into());
            builder.build().map_err(|error| error.to_string())
        });
        verifier.map_err(|message| source.error(name.span(), message))
    });
    Ok(Tls::new(certificates, clients.transpose()?, speaks_http))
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
