//! The totals at the top of the page.

use std::fmt::{self, Write};

use super::about::{About, ROBOTS_OFF};
use super::numbers::{bytes, count, share, short_count};
use crate::Verdict;
use crate::totals::Totals;

pub fn write(out: &mut String, totals: &Totals, about: &About<'_>) -> fmt::Result {
    let (all, crawlers) = (totals.all(), totals.crawlers());
    let mut bots = crawlers;
    bots.merge(&totals.agents);
    let of_requests = |part| format!("{} of requests", share(part, all.requests()));

    out.write_str("<dl class=\"totals\">")?;
    let mut total = |class: &str, label: &str, value: &str, detail: &str| {
        write!(out, "<div class=\"{class}\"><dt>{label}</dt><dd class=\"value\">{value}</dd><dd>{detail}</dd></div>")
    };
    total(
        "requests",
        "Requests",
        &figure(all.requests()),
        &format!("{} anonymous", figure(totals.anonymous.requests())),
    )?;
    total(
        "bots",
        "Named bots",
        &share(bots.requests(), all.requests()),
        &format!("{} requests", figure(bots.requests())),
    )?;
    let of_claims = format!("{} of crawler traffic", share(totals.impostors, crawlers.requests()));
    total("impostors", "Impostors", &figure(totals.impostors), &of_claims)?;
    total("bytes", "Bytes sent", &bytes(all.bytes), &format!("{} to bots", share(bots.bytes, all.bytes)))?;
    match (all.refused(), all.with_verdict(Verdict::WouldRefuse)) {
        (refused, 0) => total("refused", "Refused", &figure(refused), &of_requests(refused)),
        (0, would) => total("would-refuse", "Would be refused", &figure(would), &of_requests(would)),
        (refused, would) => total("refused", "Refused", &figure(refused), &format!("{} more would be", figure(would))),
    }?;
    if about.counts_robots {
        total("robots", "robots.txt violations", &figure(all.robots_violations), &of_requests(all.robots_violations))?;
    } else {
        total("robots", "robots.txt violations", "Not counted", ROBOTS_OFF)?;
    }
    if about.has_kernel {
        let detail = format!("packets; {} requests", figure(totals.dropped_requests));
        total("kernel-drops", "Kernel drops", &figure(totals.dropped_packets), &detail)?;
    }
    writeln!(out, "</dl>")
}

/// In full for as long as it fits.
fn figure(number: u64) -> String {
    if number < 100_000_000 { count(number) } else { short_count(number) }
}
