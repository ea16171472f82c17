//! Which tables the page has, and what goes into each.

use std::cmp::Reverse;
use std::fmt;

use ipnet::IpNet;
use saip_crawlers::{Confirmation, Purpose};

use super::About;
use super::command::{self, Commands};
use super::table::{Label, Part, Row, Table};
use crate::Busiest;
use crate::counts::Counts;
use crate::period::Period;

/// How many rows are shown of each table whose keys a visitor chooses.
const BUSIEST_ROWS: usize = 15;

pub fn write(out: &mut String, period: &Period<'_>, about: &About<'_>) -> fmt::Result {
    let commands = Commands { suffix: about.command_suffix, seconds: period.busy_seconds() };
    let callers = &period.tally.callers;
    let mut unconfirmed = about.unconfirmed_label.to_owned();
    if let Some(initial) = unconfirmed.get_mut(..1) {
        initial.make_ascii_uppercase();
    }
    let tables = [
        Table {
            class: "crawlers",
            title: "Crawlers",
            explanation: "An impostor uses a crawler's name from an address that is not the crawler's.",
            name_heading: "Crawler",
            kind_heading: Some("Purpose"),
            part_headings: &["Confirmed", &unconfirmed, "Impostors"],
            has_robots: true,
            rows: crawlers(period, &commands),
        },
        Table {
            class: "purposes",
            title: "Purposes",
            explanation: "A rule on a purpose covers every crawler that has it.",
            name_heading: "Purpose",
            kind_heading: None,
            part_headings: &[],
            has_robots: true,
            rows: purposes(period, &commands),
        },
        Table {
            class: "agents",
            title: "Signed agents",
            explanation: "Anyone can claim an id, so verified requests are counted apart.",
            name_heading: "Agent",
            kind_heading: Some("Identity"),
            part_headings: &[],
            has_robots: false,
            rows: agents(period, &commands),
        },
        Table {
            class: "addresses",
            title: "Busiest anonymous addresses",
            explanation: "An IPv6 address is counted by its /64. Many people can share one address.",
            name_heading: "Address",
            kind_heading: None,
            part_headings: &[],
            has_robots: false,
            rows: networks(&callers.addresses, &commands),
        },
        Table {
            class: "networks",
            title: "Busiest anonymous networks",
            explanation: "Each is an IPv4 /24 or an IPv6 /48.",
            name_heading: "Network",
            kind_heading: None,
            part_headings: &[],
            has_robots: false,
            rows: networks(&callers.networks, &commands),
        },
        Table {
            class: "user-agents",
            title: "Busiest unnamed User-Agents",
            explanation: "A rule covers every User-Agent that contains its text, in any case.",
            name_heading: "User-Agent",
            kind_heading: None,
            part_headings: &[],
            has_robots: false,
            rows: user_agents(period, &commands),
        },
    ];
    tables.iter().try_for_each(|table| table.write(out, &period.tally.totals, about))
}

fn crawlers(period: &Period<'_>, commands: &Commands<'_>) -> Vec<Row> {
    let mut rows = Vec::new();
    for crawler in period.crawlers() {
        let claims = &period.tally.crawlers[crawler.index];
        // The confirmed crawler and those who claim its name have a bucket each, so the rate is set by the busier.
        let confirmed = claims.with_confirmation(Confirmation::Confirmed);
        let requests = confirmed.max(claims.counts.requests().saturating_sub(confirmed));
        let command = command::crawler_subject(crawler.name).map(|subject| commands.throttle(&subject, requests));
        let part = |which: Confirmation| Part { class: which.as_str(), requests: claims.with_confirmation(which) };
        rows.push(Row {
            kind: Some(purpose_label(crawler.purpose)),
            parts: Confirmation::ALL.map(part).into(),
            ..Row::new(Label::plain(crawler.name), claims.counts, command)
        });
    }
    rows
}

fn purposes(period: &Period<'_>, commands: &Commands<'_>) -> Vec<Row> {
    let row = |purpose| {
        let counts = period.tally.totals.with_purpose(purpose);
        let command = commands.throttle(&format!("purpose:{purpose}"), counts.requests());
        Row::new(purpose_label(purpose), counts, Some(command))
    };
    let mut rows: Vec<_> = Purpose::ALL.into_iter().map(row).filter(|row| row.counts.requests() > 0).collect();
    rows.sort_by_key(|row| Reverse(row.counts.requests()));
    rows
}

fn agents(period: &Period<'_>, commands: &Commands<'_>) -> Vec<Row> {
    let callers = &period.tally.callers;
    let mut rows = Vec::new();
    for (agents, is_verified) in [(&callers.verified_agents, true), (&callers.claimed_agents, false)] {
        for (id, counts) in busiest(agents) {
            let command = command::agent_subject(id).map(|subject| commands.throttle(subject, counts.requests()));
            let caution = match command {
                None => Some("No rule can name exactly this id."),
                Some(_) if is_verified => None,
                Some(_) => Some("This also limits the id's real owner."),
            };
            let kind = Some(Label::plain(if is_verified { "verified" } else { "claimed" }));
            rows.push(Row { kind, caution, ..Row::new(Label::plain(&**id), *counts, command) });
        }
    }
    rows
}

fn networks(networks: &Busiest<IpNet, Counts>, commands: &Commands<'_>) -> Vec<Row> {
    let row = |(network, counts): (&IpNet, &Counts)| {
        let is_one_address = network.prefix_len() == network.max_prefix_len();
        let subject = if is_one_address { network.addr().to_string() } else { network.to_string() };
        let command = commands.throttle(&subject, counts.requests());
        Row::new(Label::plain(subject), *counts, Some(command))
    };
    busiest(networks).map(row).collect()
}

fn user_agents(period: &Period<'_>, commands: &Commands<'_>) -> Vec<Row> {
    let mut rows = Vec::new();
    for (user_agent, counts) in busiest(&period.tally.callers.user_agents) {
        let piece = command::user_agent_piece(user_agent);
        let command = piece.map(|piece| commands.throttle(&format!("user-agent:{piece}"), counts.requests()));
        let caution = match piece {
            None => Some("There is too little text for a rule."),
            Some(piece) => {
                command::matches_browsers(piece).then_some("Browsers send this too, so the rule would limit people.")
            }
        };
        let name = Label::plain(if user_agent.is_empty() { &b"(none)"[..] } else { user_agent });
        rows.push(Row { caution, ..Row::new(name, *counts, command) });
    }
    rows
}

/// Ties go by the key, so that rows keep their places from one reload to the next.
fn busiest<K: Ord>(table: &Busiest<K, Counts>) -> impl Iterator<Item = (&K, &Counts)> {
    let mut rows: Vec<_> = table.iter().collect();
    rows.sort_unstable_by_key(|&(key, counts)| (Reverse(counts.requests()), key));
    rows.into_iter().take(BUSIEST_ROWS)
}

fn purpose_label(purpose: Purpose) -> Label {
    Label { text: purpose.as_str().into(), colour: Some(format!("purpose-{purpose}")) }
}
