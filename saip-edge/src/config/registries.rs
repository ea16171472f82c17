//! The `[[registry]]` entries.

use saip_net::web::base_url;
use saip_verify::internal::RegistryConfig;
use toml::Spanned;
use zeroize::Zeroizing;

use super::error::{Checked, Source, read_text};
use super::{file, pem};

pub fn check(entry: Spanned<file::Registry>, source: &Source) -> Checked<RegistryConfig> {
    let (span, entry) = (entry.span(), entry.into_inner());
    if entry.report && entry.key_file.is_none() {
        return Err(source.error(span, "reports are signed, so give `key_file` too; `saip keygen --id edge` makes one"));
    }
    let roots = entry.ca_file.map(|name| pem::authorities(&name, source));
    let own_key = entry.key_file.map(|name| {
        let path = source.input(name.get_ref());
        let parse =
            |text| Zeroizing::<String>::new(text).parse().map_err(|error| format!("{}: {error}", path.display()));
        read_text(&path).and_then(parse).map_err(|message| source.error(name.span(), message))
    });
    Ok(RegistryConfig {
        url: base_url(&entry.url.get_ref().trim().to_ascii_lowercase())
            .map_err(|error| source.error(entry.url.span(), error.to_string()))?,
        key: entry.public.0,
        roots: roots.transpose()?.unwrap_or_default(),
        vendors: entry.vendors.into_iter().map(|host| host.0.0).collect(),
        own_key: own_key.transpose()?,
        follows: entry.follow.unwrap_or(true),
        reports: entry.report,
    })
}
