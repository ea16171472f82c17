//! Visits to record, and the pages that they make.

use saip_crawlers::{Confirmation, Purpose};
use saip_traffic::{About, History, LogHistory, Tally, Verdict, Visit, Visitor};

/// 2027-01-15 08:00:00 UTC.
pub const NOW: u64 = 1_800_000_000;

pub const ABOUT: About<'_> = About {
    title: "Traffic",
    notes: &[],
    command_suffix: &[],
    unconfirmed_label: "unconfirmed",
    counts_robots: true,
    has_kernel: true,
    limited: &[],
};

pub fn anonymous(user_agent: &[u8]) -> Visit<'_> {
    Visit {
        visitor: Visitor::Anonymous,
        client: [192, 0, 2, 7].into(),
        user_agent,
        verdict: Verdict::Served,
        bytes: 1_000,
        breaks_robots: false,
    }
}

pub fn crawler(name: &str, confirmation: Confirmation) -> Visit<'_> {
    Visit { visitor: Visitor::Crawler { name, purpose: Purpose::AiTraining, confirmation }, ..anonymous(b"") }
}

pub fn agent(name: &str, is_verified: bool) -> Visit<'_> {
    Visit { visitor: Visitor::Agent { name, is_verified }, ..anonymous(b"") }
}

pub fn tally(visits: &[Visit<'_>]) -> Tally {
    let mut tally = Tally::default();
    visits.iter().for_each(|visit| tally.record(visit));
    tally
}

pub fn live_page(tally: &Tally, about: &About<'_>) -> String {
    let mut history = History::default();
    history.add(NOW, tally);
    history.page(NOW, about)
}

pub fn log_page(visits: &[Visit<'_>], about: &About<'_>) -> String {
    let mut log = LogHistory::default();
    visits.iter().for_each(|visit| log.record(NOW, visit));
    log.page(about)
}
