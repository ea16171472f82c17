//! `[acme]`, and the names that listeners want certificates for.

use std::collections::BTreeSet;
use std::sync::Arc;

use instant_acme::{ChallengeType, LetsEncrypt};
use saip_net::web::Certificates;
use toml::Spanned;

use super::error::{Checked, Source};
use super::values::Domain;
use super::{file, pem};

pub struct AcmeConfig {
    pub names: BTreeSet<String>,
    /// Those that a listener can answer. There is one, unless there are no names.
    pub challenges: Vec<ChallengeType>,
    pub directory: String,
    pub email: Option<String>,
    /// Trusted for the directory, beside the system's.
    pub roots: Certificates,
}

pub fn check(
    entry: file::Acme,
    names: BTreeSet<String>,
    challenges: Vec<ChallengeType>,
    source: &Source,
) -> Checked<Arc<AcmeConfig>> {
    if challenges.is_empty() && !names.is_empty() {
        let message =
            "the authority has no way to check the names in `acme`; add a listener on port 80 with role = \"redirect\"";
        return Err(source.error(source.span_of("listen"), message));
    }
    let is_https = |url: &str| url.parse::<http::Uri>().is_ok_and(|url| url.scheme_str() == Some("https"));
    let directory = match entry.directory {
        None => LetsEncrypt::Production.url().into(),
        Some(url) if is_https(url.get_ref()) => url.into_inner(),
        Some(url) => {
            return Err(
                source.error(url.span(), format!("write the directory's URL like {}", LetsEncrypt::Staging.url()))
            );
        }
    };
    if let Some(email) =
        entry.email.as_ref().filter(|it| !it.get_ref().contains('@') || it.get_ref().contains([':', ',', ' ']))
    {
        return Err(source.error(email.span(), "write one address, like admin@site.example"));
    }
    let roots = entry.ca_file.map(|name| pem::authorities(&name, source)).transpose()?.unwrap_or_default();
    Ok(AcmeConfig { names, challenges, directory, email: entry.email.map(Spanned::into_inner), roots }.into())
}

/// An entry of `tls.acme`.
pub fn name(text: &Spanned<String>, source: &Source) -> Checked<String> {
    let name = match text.get_ref() {
        name if name.contains('*') => {
            Err("a wildcard needs a challenge in DNS; list each name, or give the certificate as a file".into())
        }
        name if name.parse::<std::net::IpAddr>().is_ok() => Err("`acme` takes names, and not addresses".into()),
        name => name.parse().map(|Domain(name)| name),
    };
    name.map_err(|message| source.error(text.span(), message))
}
