//! The `[[crawler]]` entries, and the catalogue that they add to.

use std::path::Path;

use saip_crawlers::ranges::RangeList;
use saip_policy::Network;
use saip_verify::internal::{CatalogueMode, Crawler, CrawlerSpec, Crawlers, RangeSource};
use toml::Spanned;

use super::error::{Checked, Source, read_text};
use super::file;

pub fn check(entries: Vec<Spanned<file::Crawler>>, mode: CatalogueMode, source: &Source) -> Checked<Crawlers> {
    let own = entries.into_iter().map(|entry| crawler(entry, source)).collect::<Checked<_>>()?;
    Ok(Crawlers::new(own, mode))
}

fn crawler(entry: Spanned<file::Crawler>, source: &Source) -> Checked<Crawler> {
    let (span, entry) = (entry.span(), entry.into_inner());
    let mut ranges = Vec::new();
    for text in &entry.ranges {
        ranges.extend(range_sources(text.get_ref().trim(), source).map_err(|cause| source.error(text.span(), cause))?);
    }
    let spec = CrawlerSpec {
        user_agent: entry.user_agent,
        domains: entry.domains.into_iter().map(|domain| domain.0.0).collect(),
        ranges,
        purpose: entry.purpose.map(|purpose| purpose.0),
        id: entry.id,
        signs: entry.proof == file::CrawlerProof::Apertoid,
    };
    Crawler::own(spec).map_err(|message| source.error(span, message))
}

/// Whatever looks like an address is read as one, so that a mistyped one is not looked for as a file.
fn range_sources(text: &str, source: &Source) -> Result<Vec<RangeSource>, String> {
    let is_spelled_with = |allowed: fn(char) -> bool| text.chars().all(|c| allowed(c) || ".:/*".contains(c));
    if text.contains("://") {
        return Ok(vec![text.parse()?]);
    }
    if is_spelled_with(|c| c.is_ascii_digit()) || (text.contains(':') && is_spelled_with(|c| c.is_ascii_hexdigit())) {
        return text.parse().map(|Network(network)| vec![RangeSource::Network(network)]);
    }
    let path = source.input(Path::new(text));
    let list =
        RangeList::parse(read_text(&path)?.as_bytes()).map_err(|error| format!("{}: {error}", path.display()))?;
    Ok(list.networks().iter().copied().map(RangeSource::Network).collect())
}
