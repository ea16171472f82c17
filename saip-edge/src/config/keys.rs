//! The entries that say who an agent is: `[[key]]` and `asn_file`.

use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use saip_proto::web_bot_auth::WebKey;
use saip_proto::{Record, SecretFile};
use saip_verify::internal::{Asns, Candidate, MAX_KEYS, Pinned, PinnedKey, SharedSecret, Vendors};
use toml::Spanned;
use zeroize::Zeroizing;

use super::error::{Checked, Source, read_text};
use super::file;
use super::subject_warning::misspelling;

const MAX_SECRET_FILE_LEN: usize = 4096;

pub fn pinned(entries: Vec<Spanned<file::Key>>, vendors: &Vendors, source: &Source) -> Checked<Pinned> {
    let mut pinned = Pinned::default();
    for entry in entries {
        let (span, entry) = (entry.span(), entry.into_inner());
        let version = entry.version.map(|version| version.0);
        let pattern = vendors.resolve_pattern(&entry.subject.0);
        misspelling(&entry.subject.0).into_iter().for_each(|warning| source.warn(span.clone(), warning));
        let public = |key: WebKey| {
            pinned.insert_thumbprint(pattern.clone(), key.clone());
            let WebKey::Ed25519(key) = key else { return None };
            let terms = version.clone().map(|version| {
                let mut terms = Record::default();
                terms.version = Some(version);
                Arc::new(terms)
            });
            Some(PinnedKey::Public(Candidate { key, expires: None, terms }))
        };
        let keys: Vec<_> = match (entry.public, entry.public_file, entry.secret_file) {
            (_, _, None) if entry.rolling == Some(true) => {
                return Err(source.error(span, "rolling keys need a `secret_file`"));
            }
            (Some(text), None, None) => {
                let keys = public_keys(text.get_ref()).map_err(|message| source.error(text.span(), message))?;
                keys.into_iter().filter_map(public).collect()
            }
            (None, Some(name), None) => {
                let path = source.input(name.get_ref());
                let parse = |text: String| public_keys(&text).map_err(|error| format!("{}: {error}", path.display()));
                let keys = read_text(&path).and_then(parse).map_err(|message| source.error(name.span(), message))?;
                keys.into_iter().filter_map(public).collect()
            }
            (None, None, Some(name)) => {
                let path = source.input(name.get_ref());
                let about = |message: &dyn std::fmt::Display| format!("{}: {message}", path.display());
                let file = read_secret(&path).map_err(|error| source.error(name.span(), about(&error)))?;
                if let Some((_, meant)) = entry.rolling.zip(file.is_rolling).filter(|(given, meant)| given != meant) {
                    return Err(
                        source.error(span, about(&format_args!("this secret was made for `rolling = {meant}`")))
                    );
                }
                if path.metadata().is_ok_and(|metadata| metadata.permissions().mode() & 0o004 != 0) {
                    source.warn(name.span(), about(&"every user can read this secret; `chmod o-r` it"));
                }
                let is_rolling = entry.rolling.or(file.is_rolling).unwrap_or(false);
                vec![PinnedKey::Secret(Arc::new(SharedSecret {
                    secret: file.secret,
                    is_rolling,
                    version: version.or(file.version),
                    start: 0,
                    needs_ed25519: false,
                }))]
            }
            _ => return Err(source.error(span, "a [[key]] needs one of `public`, `public_file` and `secret_file`")),
        };
        if !keys.into_iter().all(|key| pinned.insert(pattern.clone(), key)) {
            return Err(source.error(span, format!("a subject has at most {MAX_KEYS} keys; remove an old one")));
        }
    }
    Ok(pinned)
}

pub fn asns(name: &Spanned<PathBuf>, source: &Source) -> Checked<Arc<Asns>> {
    Asns::read(&source.input(name.get_ref())).map(Arc::new).map_err(|message| source.error(name.span(), message))
}

/// One key, or each key of a JWK set.
fn public_keys(text: &str) -> Result<Vec<WebKey>, String> {
    let json: serde_json::Value = serde_json::from_str(text).unwrap_or_default();
    let read = |text: &str| text.trim().parse::<WebKey>().map_err(|error| error.to_string());
    match json["keys"].as_array().filter(|_| json["kty"].is_null()) {
        None => Ok(vec![read(text)?]),
        Some(set) if set.is_empty() => Err("this JWK set has no keys".into()),
        Some(set) => (1..)
            .zip(set)
            .map(|(place, jwk)| read(&jwk.to_string()).map_err(|error| format!("key {place} of this JWK set: {error}")))
            .collect(),
    }
}

fn read_secret(path: &Path) -> anyhow::Result<SecretFile> {
    // A buffer that grew would leave a copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * MAX_SECRET_FILE_LEN));
    let len = std::fs::File::open(path)?.take(MAX_SECRET_FILE_LEN as u64 + 1).read_to_end(&mut bytes)?;
    anyhow::ensure!(len <= MAX_SECRET_FILE_LEN, "this is too long for a shared secret");
    Ok(Zeroizing::new(saip_input::file_text(&bytes)?).parse()?)
}
