//! `saip-edge crawlers`.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use saip_limits::clock::Now;
use saip_verify::internal::ListStatus;

use super::DaemonAddress;
use crate::admin::protocol::{Command, Reply};
use crate::admin::{self, CrawlerStatus};
use crate::config;
use crate::daemon::local_runtime;
use crate::explain::Offline;
use crate::output::{printable, say};

#[derive(clap::Args)]
pub struct Arguments {
    /// List only the crawlers whose name, operator or purpose holds this text
    filter: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    daemon: DaemonAddress,
}

pub fn run(Arguments { filter, json, daemon }: Arguments) -> Result<()> {
    let mut crawlers = find(daemon)?;
    if let Some(filter) = filter.map(|filter| filter.to_ascii_lowercase()) {
        let holds = |text: &str| text.to_ascii_lowercase().contains(&filter);
        crawlers.retain(|crawler| [&crawler.name, &crawler.operator, crawler.purpose.as_str()].into_iter().any(holds));
        ensure!(!crawlers.is_empty(), "no crawler has {filter:?} in its name, operator or purpose");
    }
    if json {
        return say(serde_json::to_string_pretty(&crawlers)?);
    }
    let width = |text: fn(&CrawlerStatus) -> &str| crawlers.iter().map(|it| text(it).len()).fold(8, usize::max);
    let (name_width, operator_width) = (width(|it| &it.name), width(|it| &it.operator));
    let row = |[name, operator, purpose, check]: [&str; 4]| {
        say(printable(&format!("{name:name_width$}  {operator:operator_width$}  {purpose:11}  {check}")))
    };
    row(["NAME", "OPERATOR", "PURPOSE", "CONFIRMED BY"])?;
    for crawler in &crawlers {
        let mut checks = checks(crawler).into_iter();
        row([&crawler.name, &crawler.operator, crawler.purpose.as_str(), &checks.next().unwrap_or("nothing".into())])?;
        checks.try_for_each(|check| row(["", "", "", &check]))?;
    }
    Ok(())
}

/// Those of the running daemon. Without one, those that it would know, with the lists that it has stored.
fn find(daemon: DaemonAddress) -> Result<Vec<CrawlerStatus>> {
    let path = daemon.config.clone();
    if let Some(socket) = daemon.socket_if_running()? {
        let Reply::Crawlers(crawlers) = admin::ask(&socket, &Command::Crawlers)? else {
            bail!("the daemon answered another question");
        };
        return Ok(crawlers);
    }
    let config = path.as_deref().map_or_else(config::without_file, config::load)?;
    local_runtime()?.block_on(async {
        let (crawlers, offline) = (config.crawlers.clone(), Offline::new(config, Now::read())?);
        Ok(CrawlerStatus::all(&crawlers, offline.pipeline.node().verification.crawlers.lists()))
    })
}

fn checks(crawler: &CrawlerStatus) -> Vec<String> {
    let networks = (crawler.networks > 0).then(|| format!("{} given", networks(crawler.networks)));
    let method = if crawler.signs { "a signature by" } else { "reverse DNS under" };
    let domains = (!crawler.domains.is_empty()).then(|| format!("{method} {}", crawler.domains.join(", ")));
    crawler.lists.iter().map(list).chain(networks).chain(domains).collect()
}

fn list(ListStatus { url, networks: count, fetched, error }: &ListStatus) -> String {
    let held = fetched.map(|fetched| {
        let minutes = Duration::from_secs(Now::read().unix().saturating_sub(fetched) / 60 * 60);
        let age =
            if minutes.is_zero() { "just now".into() } else { format!("{} ago", humantime::format_duration(minutes)) };
        format!("{}, fetched {age}", networks(*count))
    });
    match (held, error) {
        (None, None) => format!("{url} (not fetched yet)"),
        (None, Some(error)) => format!("{url} (FAILED: {error})"),
        (Some(held), None) => format!("{url} ({held})"),
        (Some(held), Some(error)) => format!("{url} ({held}; STALE: {error})"),
    }
}

fn networks(count: usize) -> String {
    format!("{count} network{}", if count == 1 { "" } else { "s" })
}
