//! The `[[crawler]]` entries, and the catalogue that they add to.

use std::path::Path;

use saip_crawlers::catalogue::{self, Entry};
use saip_crawlers::ranges::RangeList;
use saip_policy::Network;
use saip_verify::internal::{CatalogueMode, Crawler, CrawlerSpec, Crawlers, RangeSource};
use toml::Spanned;

use super::error::{Checked, Source, read_text};
use super::file;

pub fn check(
    entries: Vec<Spanned<file::Crawler>>,
    mode: CatalogueMode,
    source: &Source,
    warnings: &mut Vec<String>,
) -> Checked<Crawlers> {
    let mut own = Vec::new();
    for entry in entries {
        let (span, crawler) = (entry.span(), crawler(entry, source)?);
        warnings
            .extend(displacement(&crawler).filter(|_| mode != CatalogueMode::Off).map(|it| source.locate(span, it)));
        own.push(crawler);
    }
    Ok(Crawlers::new(own, mode))
}

/// A warning if the entry takes the place of built-in ones in a way that is probably not meant.
fn displacement(own: &Crawler) -> Option<String> {
    let mark = own.token.to_ascii_lowercase();
    let holds_mark = |entry: &&Entry| entry.tokens.iter().any(|token| token.to_ascii_lowercase().contains(&mark));
    let displaced = Vec::from_iter(catalogue::entries().iter().filter(holds_mark));
    let first = displaced.first()?;
    if let Some(other) = displaced.iter().find(|entry| entry.operator != first.operator) {
        return Some(format!(
            "`{}` is also part of the names of {} and {}, so they are taken for it",
            own.token, first.name, other.name
        ));
    }
    let loses_check =
        !own.has_ranges() && own.domains.is_empty() && !(first.ranges.is_empty() && first.domains.is_empty());
    loses_check.then(|| {
        format!(
            "this replaces {} with its checks, so its impostors go unnoticed; add `ranges` or `domains`",
            first.name
        )
    })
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
