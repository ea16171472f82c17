//! Reads certificates and their keys. Each error names the file.

use std::path::Path;

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::error::read_bytes;

/// What stands at both ends of a `BEGIN` or `END` line.
const DASHES: &str = "-----";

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

/// Gives each `BEGIN` and `END` a line of its own. Joining files or pasting them can lose the line endings, and the
/// parser would then pass over a certificate in silence.
pub fn read_pem(path: &Path) -> Result<String, String> {
    let (bytes, name) = (read_bytes(path)?, path.display());
    if let Some((form, command)) = binary_form(&bytes) {
        return Err(format!("{name} is {form}, and not PEM; convert it with `{command}`"));
    }
    let text = saip_proto::decode_text(&bytes).map_err(|error| format!("{name}: {error}"))?;
    let mut tidy = String::new();
    for piece in text.split(DASHES).map(|piece| piece.trim_start_matches('-')) {
        if piece.starts_with("BEGIN ") || piece.starts_with("END ") {
            tidy.extend([DASHES, piece, DASHES, "\n"]);
        } else {
            tidy.extend(piece.split_whitespace().flat_map(|word| [word, "\n"]));
        }
    }
    match ["BEGIN ", "END "].map(|word| tidy.matches(&format!("{DASHES}{word}")).count()) {
        [begun, ended] if begun == ended => Ok(tidy),
        [begun, ended] => Err(format!("{name} has {begun} BEGIN lines and {ended} END lines; copy it again in full")),
    }
}

/// The name of a form in ASN.1, and the command that converts it.
fn binary_form(bytes: &[u8]) -> Option<(&'static str, &'static str)> {
    let rest = match bytes {
        [0x30, length @ 0x80..=0x83, rest @ ..] => rest.get(usize::from(length & 3)..)?,
        // Only a key is short enough for a length of one byte.
        [0x30, _, rest @ ..] if rest.starts_with(&[2, 1]) => rest,
        _ => return None,
    };
    Some(match rest {
        [2, 1, 3, ..] => ("a PKCS #12 bundle", "openssl pkcs12 -nodes -in FILE"),
        [2, ..] => ("a private key in DER", "openssl pkey -inform der -in FILE"),
        [6, ..] => ("a PKCS #7 bundle", "openssl pkcs7 -inform der -print_certs -in FILE"),
        _ => ("a certificate in DER", "openssl x509 -inform der -in FILE"),
    })
}
