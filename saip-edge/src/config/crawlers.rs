//! The `[[crawler]]` entries, and the catalogue that they add to.

use std::path::Path;

use saip_crawlers::catalogue::{self, Entry};
use saip_crawlers::ranges::RangeList;
use saip_policy::Network;
use saip_verify::internal::{CatalogueMode, Crawler, CrawlerSpec, Crawlers, RangeSource};
use toml::Spanned;

use super::error::{Checked, Source, read_text};
use super::file;
use super::selectors::text_warning;

pub fn check(entries: Vec<Spanned<file::Crawler>>, mode: CatalogueMode, source: &Source) -> Checked<Crawlers> {
    let mut own = Vec::new();
    for entry in entries {
        let span = entry.span();
        for crawler in crawlers(entry, source)? {
            let displacement = displacement(&crawler).filter(|_| mode != CatalogueMode::Off);
            text_warning(&crawler.token).or(displacement).into_iter().for_each(|it| source.warn(span.clone(), it));
            own.push(crawler);
        }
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

/// One for each text in `user_agent`.
fn crawlers(entry: Spanned<file::Crawler>, source: &Source) -> Checked<Vec<Crawler>> {
    let (span, entry) = (entry.span(), entry.into_inner());
    let mut ranges = Vec::new();
    for text in &entry.ranges {
        ranges.extend(range_sources(text.get_ref().trim(), source).map_err(|cause| source.error(text.span(), cause))?);
    }
    if entry.user_agent.is_empty() {
        return Err(source.error(span, "`user_agent` is empty; give the text that names the crawler"));
    }
    let crawler = |user_agent: &str| {
        let spec = CrawlerSpec {
            user_agent: user_agent.into(),
            domains: entry.domains.iter().map(|domain| domain.0.0.clone()).collect(),
            ranges: ranges.clone(),
            purpose: entry.purpose.map(|purpose| purpose.0),
            id: entry.id.clone(),
            signs: entry.proof == file::CrawlerProof::Apertoid,
        };
        Crawler::own(spec).map_err(|message| source.error(span.clone(), message))
    };
    entry.user_agent.iter().flat_map(|text| alternatives(text.trim())).map(crawler).collect()
}

/// The names in `a|b`. A bar with anything else around it may be part of a real `User-Agent`.
fn alternatives(text: &str) -> Vec<&str> {
    let is_name = |name: &str| {
        name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && !name.ends_with(' ')
            && name.chars().all(|c| c.is_ascii_alphanumeric() || " -_./".contains(c))
    };
    if text.split('|').all(is_name) { text.split('|').collect() } else { vec![text] }
}

/// Whatever looks like an address is read as one, so that a mistyped one is not looked for as a file.
fn range_sources(text: &str, source: &Source) -> Result<Vec<RangeSource>, String> {
    let is_spelled_with = |allowed: fn(char) -> bool| text.chars().all(|c| allowed(c) || ".:/*-, ".contains(c));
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
