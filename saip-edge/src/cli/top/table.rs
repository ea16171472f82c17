//! The lines that `top` shows for the time between two samples.

use std::collections::BTreeMap;
use std::time::Instant;

use crate::admin::Status;
use crate::output::printable;
use crate::report::{CallerStatus, Group};

/// The column of names is as wide as the longest, within these bounds.
const NAME_WIDTHS: (usize, usize) = (17, 44);
/// How many anonymous addresses are listed, how many networks, and how many of those that are limited.
const BUSIEST: usize = 5;

pub struct Sample {
    pub at: Instant,
    pub status: Box<Status>,
    pub callers: Vec<CallerStatus>,
}

/// Requests a second, in all and by result.
struct Rates {
    total: f64,
    by_result: String,
}

struct Row<'a> {
    caller: &'a CallerStatus,
    rates: Rates,
    /// Since it was first seen.
    count: u64,
}

/// The busiest come first, and callers are left out so that it fits in `height` lines.
pub fn table(before: &Sample, now: &Sample, height: usize) -> Vec<String> {
    let seconds = (now.at - before.at).as_secs_f64();
    let earlier: BTreeMap<_, _> = before.callers.iter().map(|it| ((&it.name, it.group), &it.requests)).collect();
    let row = |caller| {
        let CallerStatus { name, group, requests, .. }: &CallerStatus = caller;
        let rates = Rates::between(earlier.get(&(name, *group)).copied(), requests, seconds);
        Row { caller, rates, count: requests.values().sum() }
    };
    let mut rows: Vec<_> = now.callers.iter().map(row).collect();
    rows.sort_by(|a, b| b.rates.total.total_cmp(&a.rates.total).then(b.count.cmp(&a.count)));
    let of = |group| rows.iter().filter(move |row| row.caller.group == group);
    let callers: Vec<_> = rows.iter().filter(|row| row.caller.group < Group::Address).collect();

    let Rates { total, by_result } = Rates::between(Some(&before.status.requests), &now.status.requests, seconds);
    let mode = if now.status.mode.is_enforced() { "" } else { ", only observing" };
    let mut lines = vec![
        format!("{total:.0} requests a second on {} connections{mode}: {by_result}", now.status.connections),
        format!("totals: {}", totals(&callers)),
        format!("kernel: {}", kernel(&before.status, &now.status, seconds)),
    ];
    let limited = &now.status.limited;
    lines.extend(limited.iter().take(BUSIEST).map(|it| format!("limited: {}", printable(&it.to_string()))));
    if limited.len() > BUSIEST {
        lines.push(format!("limited: {} more, which `saip-edge status` lists", limited.len() - BUSIEST));
    }
    let longest = rows.iter().map(|row| row.caller.name.len()).max().unwrap_or(0);
    let width = longest.clamp(NAME_WIDTHS.0, NAME_WIDTHS.1);
    let anonymous = [
        section("ANONYMOUS ADDRESS", width, "", of(Group::Address).take(BUSIEST)),
        section("ANONYMOUS NETWORK", width, "", of(Group::Network).take(BUSIEST)),
    ];
    let anonymous: Vec<_> = anonymous.into_iter().filter(|lines| lines.len() > 2).flatten().collect();
    let room = height.saturating_sub(lines.len() + 2 + anonymous.len()).max(BUSIEST);
    lines.extend(section("CALLER", width, "PROOF", callers.into_iter().take(room)).into_iter().chain(anonymous));
    lines
}

fn section<'a>(name: &str, width: usize, proof: &str, rows: impl Iterator<Item = &'a Row<'a>>) -> Vec<String> {
    let head = [String::new(), format!("{name:width$} {proof:11} {:>7} {:>8}  RESULTS/S", "REQ/S", "TOTAL")];
    let line = |row: &Row<'_>| {
        let (name, Rates { total, by_result }) = (printable(&row.caller.name), &row.rates);
        format!("{name:width$} {:11} {total:7.0} {:8}  {by_result}", row.proof(), row.count)
    };
    head.into_iter().chain(rows.map(line)).collect()
}

/// The rate of each kind of proof.
fn totals(callers: &[&Row<'_>]) -> String {
    let total =
        |proof: &str| callers.iter().filter(|row| row.proof() == proof).fold(0.0, |sum, row| sum + row.rates.total);
    let kinds = ["confirmed", "unconfirmed", "impostor", "verified", "claimed", ""];
    kinds.map(|proof| format!("{} {:.0}", if proof.is_empty() { "unnamed" } else { proof }, total(proof))).join(", ")
}

fn kernel(before: &Status, now: &Status, seconds: f64) -> String {
    let Some((before, now)) = before.kernel.as_ref().zip(now.kernel.as_ref()) else { return "off".into() };
    let hooks = [("XDP", &before.xdp, &now.xdp), ("socket filter", &before.socket_filter, &now.socket_filter)];
    let dropped = hooks.map(|(hook, before, now)| {
        let requests = rate(before.dropped_requests, now.dropped_requests, seconds);
        format!("{hook} {requests:.0} requests and {:.0} packets", rate(before.packets(), now.packets(), seconds))
    });
    format!("drops each second: {}", dropped.join("; "))
}

fn rate(before: u64, now: u64, seconds: f64) -> f64 {
    now.saturating_sub(before) as f64 / seconds
}

impl Rates {
    fn between(before: Option<&BTreeMap<String, u64>>, now: &BTreeMap<String, u64>, seconds: f64) -> Self {
        let earlier = |result| before.and_then(|before| before.get(result).copied()).unwrap_or(0);
        let each = now.iter().map(|(result, count)| (result, rate(earlier(result), *count, seconds)));
        let each: Vec<_> = each.filter(|(_, rate)| *rate > 0.0).collect();
        Self {
            total: each.iter().fold(0.0, |sum, (_, rate)| sum + rate),
            by_result: each.iter().map(|(result, rate)| format!("{result} {rate:.0}")).collect::<Vec<_>>().join(", "),
        }
    }
}

impl Row<'_> {
    fn proof(&self) -> &'static str {
        match self.caller.group {
            Group::Crawler(confirmation) => confirmation.as_str(),
            _ if self.caller.is_verified => "verified",
            Group::Claimed if !self.caller.name.starts_with('(') => "claimed",
            _ => "",
        }
    }
}
