//! Which charts the page has, and what goes into each.

use std::fmt::{self, Write};

use saip_crawlers::Purpose;

use super::about::{About, ROBOTS_OFF};
use super::chart::{Chart, Series, Unit};
use crate::Verdict;
use crate::counts::sum;
use crate::period::{Bar, Period};

/// How many crawlers get a series of their own. The style sheet has a colour for each.
const CHARTED_CRAWLERS: usize = 6;

pub fn write(out: &mut String, period: &Period<'_>, about: &About<'_>) -> fmt::Result {
    let chart =
        |class, title, series| Chart { class, title, unit: Unit::Count, series, when_empty: "None in this period." };
    out.write_str("<div class=\"charts\">")?;
    chart("by-purpose", "Requests by purpose", by_purpose(period)).write(out, period)?;
    chart("by-crawler", "Requests by crawler", by_crawler(period)).write(out, period)?;
    chart("by-verdict", "Requests by verdict", by_verdict(period)).write(out, period)?;

    out.write_str("</div><div class=\"charts small\">")?;
    let bytes = series(period, "bytes", "measure-bytes", |bar| bar.totals.all().bytes);
    Chart { unit: Unit::Bytes, ..chart("bytes", "Bytes sent", vec![bytes]) }.write(out, period)?;

    let violations = series(period, "violations", "measure-robots", |bar| bar.totals.all().robots_violations);
    let mut robots = chart("robots", "robots.txt violations", vec![violations]);
    if !about.counts_robots {
        robots = Chart { series: Vec::new(), when_empty: ROBOTS_OFF, ..robots };
    }
    robots.write(out, period)?;

    if about.has_kernel {
        let drops = series(period, "packets", "measure-drops", |bar| bar.totals.dropped_packets);
        chart("kernel-drops", "Packets dropped in the kernel", vec![drops]).write(out, period)?;
    }
    out.write_str("</div>")
}

fn by_purpose(period: &Period<'_>) -> Vec<Series<'static>> {
    let of_purpose = |purpose: Purpose| {
        series(period, purpose.as_str(), &format!("purpose-{purpose}"), |bar| {
            bar.totals.with_purpose(purpose).requests()
        })
    };
    let mut all = Vec::from(Purpose::ALL.map(of_purpose));
    all.push(series(period, "signed agents", "signed", |bar| bar.totals.agents.requests()));
    all.push(series(period, "anonymous", "anonymous", |bar| bar.totals.anonymous.requests()));
    all
}

fn by_crawler<'a>(period: &Period<'a>) -> Vec<Series<'a>> {
    let mut top = period.crawlers();
    top.truncate(CHARTED_CRAWLERS);
    let requests = |bar: &Bar, index: usize| bar.crawler_requests.get(index).copied().unwrap_or(0);
    let mut all: Vec<_> = (1..)
        .zip(&top)
        .map(|(rank, crawler)| {
            series(period, crawler.name, &format!("rank-{rank}"), |bar| requests(bar, crawler.index))
        })
        .collect();
    all.push(series(period, "other crawlers", "rank-rest", |bar| {
        bar.totals.crawlers().requests().saturating_sub(sum(top.iter().map(|crawler| requests(bar, crawler.index))))
    }));
    all
}

fn by_verdict(period: &Period<'_>) -> Vec<Series<'static>> {
    let of_verdict = |verdict| {
        let label = match verdict {
            Verdict::Served => "served",
            Verdict::WouldRefuse => "would refuse",
            Verdict::Throttled => "throttled",
            Verdict::Blocked => "blocked",
            Verdict::Failed => "failed",
        };
        let colour = format!("verdict-{}", label.replace(' ', "-"));
        series(period, label, &colour, |bar| bar.totals.all().with_verdict(verdict))
    };
    Verdict::ALL.map(of_verdict).into()
}

fn series<'a>(period: &Period<'_>, label: &'a str, colour: &str, value: impl Fn(&Bar) -> u64) -> Series<'a> {
    Series { label, colour: colour.into(), values: period.bars.iter().map(value).collect() }
}
