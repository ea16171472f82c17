//! A log's sums, as text.

use std::cmp::Reverse;
use std::time::{Duration, UNIX_EPOCH};

use saip_crawlers::Confirmation::{Confirmed, Impostor, Unconfirmed};
use saip_traffic::numbers::{bytes, count, count_of, share};
use saip_verify::internal::Crawler;

use super::summary::{Counts, Summary};
use crate::output::printable;

const SHOWN_AGENTS: usize = 50;
const SHOWN_NAME_LEN: usize = 100;
/// The last second that RFC 3339 can write.
const MAX_TIME: u64 = 253_402_300_799;

/// The busiest come first.
pub fn lines(summary: &Summary, has_tried_rules: bool) -> Vec<String> {
    let Some((first, last)) = summary.span_ms else { return vec!["There are no requests in this log.".into()] };
    let numbers = |counts: &Counts| {
        let refused = has_tried_rules.then(|| count(counts.refused));
        [count(counts.requests), bytes(counts.bytes)].into_iter().chain(refused)
    };
    let headings =
        || ["REQUESTS", "BYTES"].into_iter().chain(has_tried_rules.then_some("WOULD REFUSE")).map(String::from);
    let row = |name: &str, purpose: &str, counts: &Counts, impostors: String| {
        let name = printable(&name[..name.floor_char_boundary(SHOWN_NAME_LEN)]);
        Vec::from_iter([name, purpose.into()].into_iter().chain(numbers(counts)).chain([impostors]))
    };

    let mut crawlers = Vec::from_iter(summary.crawlers.values());
    crawlers.sort_by_key(|(crawler, counts)| (Reverse(counts.requests), &crawler.name));
    let mut agents = Vec::from_iter(summary.agents.iter());
    agents.sort_by_key(|(name, counts)| (Reverse(counts.requests), *name));
    let mut bots = vec![Vec::from_iter(
        ["BOT".into(), "PURPOSE".into()].into_iter().chain(headings()).chain(["IMPOSTORS".into()]),
    )];
    bots.extend(crawlers.iter().map(|(it, counts)| row(&it.name, it.purpose.as_str(), counts, impostors(it, counts))));
    bots.extend(agents.iter().take(SHOWN_AGENTS).map(|(name, counts)| row(name, "(signed)", counts, String::new())));
    bots.push(row("(unnamed)", "", &summary.unnamed, String::new()));

    let mut purposes = Vec::from_iter(summary.by_purpose());
    purposes.sort_by_key(|(_, counts)| Reverse(counts.requests));
    let purposes = purposes
        .iter()
        .map(|(purpose, counts)| Vec::from_iter([purpose.to_string()].into_iter().chain(numbers(counts))));
    let purposes =
        Vec::from_iter([Vec::from_iter(["PURPOSE".into()].into_iter().chain(headings()))].into_iter().chain(purposes));

    let mut refusals = Vec::from_iter(&summary.refusals);
    refusals.sort_by_key(|(rule, refused)| (Reverse(**refused), *rule));
    let refusals = refusals.iter().map(|(rule, refused)| vec![printable(rule), count(**refused)]);
    let refusals = Vec::from_iter([vec!["RULE".into(), "WOULD REFUSE".into()]].into_iter().chain(refusals));

    let all = &summary.all;
    let mut lines = vec![format!(
        "{} and {}, from {} to {}. Named bots made {} of the requests.",
        count_of(all.requests, "request"),
        bytes(all.bytes),
        time(first),
        time(last),
        share(all.requests - summary.unnamed.requests, all.requests),
    )];
    lines.extend(has_tried_rules.then(|| format!("The rules would have refused {}.", count(all.refused))));
    let numeric = headings().count();
    for (rows, numbers) in [(bots, 2..2 + numeric), (purposes, 1..1 + numeric), (refusals, 1..2)] {
        if rows.len() > 1 {
            lines.extend([String::new()].into_iter().chain(aligned(&rows, numbers)));
        }
    }
    lines
}

/// Their share of the requests that could be checked.
fn impostors(crawler: &Crawler, counts: &Counts) -> String {
    match (counts.of(Confirmed) + counts.of(Impostor), counts.of(Unconfirmed)) {
        _ if !crawler.has_ranges() && !crawler.has_host_names() => "no check".into(),
        (0, _) => "unchecked".into(),
        (checked, 0) => share(counts.of(Impostor), checked),
        (checked, rest) => format!("{}, and {} unchecked", share(counts.of(Impostor), checked), count(rest)),
    }
}

/// The columns in `numbers` are set to the right.
fn aligned(rows: &[Vec<String>], numbers: std::ops::Range<usize>) -> Vec<String> {
    let widths =
        Vec::from_iter((0..rows[0].len()).map(|column| rows.iter().map(|row| row[column].len()).fold(0, usize::max)));
    let cell = |(column, (text, width)): (usize, (&String, &usize))| {
        if numbers.contains(&column) { format!("{text:>width$}") } else { format!("{text:width$}") }
    };
    rows.iter()
        .map(|row| Vec::from_iter(row.iter().zip(&widths).enumerate().map(cell)).join("  ").trim_end().into())
        .collect()
}

fn time(unix_ms: u64) -> humantime::Rfc3339Timestamp {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs((unix_ms / 1000).min(MAX_TIME)))
}
