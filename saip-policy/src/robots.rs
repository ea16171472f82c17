//! Holds a named crawler to what a host's robots.txt asks of it.

use std::sync::Arc;
use std::time::Duration;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use saip_crawlers::Confirmation;
use saip_crawlers::robots::{Group, Line, Robots};
use saip_limits::ClientNetwork;
use saip_proto::Outcome;
use saip_verify::Failure;
use saip_verify::internal::{Crawler, CrawlerClaim, Request};

use crate::decision::{DecidingRule, Refusal, Scope};
use crate::limit::Limit;
use crate::rate_limiter::{Charge, Table, Transaction};
use crate::settings::RobotsSettings;

/// The bytes of a decoded path that would mean something else if they stood as they are.
const AMBIGUOUS: &AsciiSet = &CONTROLS.add(b'%').add(b'?').add(b'#');
/// A longer target is judged only as it was sent, since each reading costs a pass for every rule with a `*`.
const MAX_REREAD_LEN: usize = 4096;
/// A crawler that keeps to a delay still arrives a little early at times, so it is held to this part of it.
const DELAY_TOLERANCE: f64 = 0.9;

/// What a robots.txt says of one request.
#[derive(Clone, Debug)]
pub enum Directive {
    /// With the line that applies.
    Disallow(Arc<str>),
    CrawlDelay(Duration),
}

impl Directive {
    /// `None` if the file asks nothing of this request.
    pub fn find(robots: &Robots, request: &Request<'_>, crawler: &Crawler, settings: RobotsSettings) -> Option<Self> {
        let group = robots.group(&crawler.robots_tokens, crawler.purpose.crawls())?;
        match disallowing(&group, request) {
            Some(line) => Some(Self::Disallow(line.to_string().into())),
            None => group.crawl_delay().filter(|_| settings.crawl_delay).map(Self::CrawlDelay),
        }
    }

    pub(crate) fn apply(
        &self,
        request: &Request<'_>,
        claim: &CrawlerClaim,
        tokens: &mut Transaction<'_>,
    ) -> Result<(), Refusal> {
        match self {
            Self::Disallow(line) => {
                let detail =
                    format!("this site's robots.txt asks {} not to fetch this, with `{line}`", claim.crawler.name);
                Err(Refusal::by(
                    DecidingRule::Robots(line.clone()),
                    Failure::new(Outcome::Blocked, detail),
                    Scope::Sender,
                ))
            }
            Self::CrawlDelay(delay) => {
                let (host, is_confirmed) =
                    (request.host().map_or("", |host| host.as_str()), claim.confirmation() == Confirmation::Confirmed);
                // Anyone can make up hosts, and must not fill the table that real crawlers' buckets are in.
                let table = match is_confirmed {
                    true => Table::Instances(&claim.crawler.key),
                    false => Table::Addresses(ClientNetwork::of(request.client)),
                };
                tokens.take(Charge {
                    table,
                    key: &[b"crawl-delay", host.as_bytes(), claim.crawler.key.as_bytes(), &[is_confirmed.into()]],
                    limit: Limit::one_every(delay.mul_f64(DELAY_TOLERANCE)),
                    rule: DecidingRule::Robots(format!("Crawl-delay: {}", delay.as_secs_f64()).into()),
                    scope: Scope::Sender,
                })
            }
        }
    }
}

/// The line that forbids the target as it was sent, or any path that an origin might take it for. A line that allows
/// the target as it was sent is final, unless the target climbs out of its folder.
fn disallowing<'a>(group: &Group<'a>, request: &Request<'_>) -> Option<&'a Line> {
    let target = request.target()?;
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    let may_climb = || percent_decode_str(path).decode_utf8_lossy().contains("..");
    match group.decide(target.as_bytes()) {
        Some(line) if !line.allows => return Some(line),
        Some(_) if !may_climb() => return None,
        _ => {}
    }
    let others = Some(request)
        .filter(|_| target.len() <= MAX_REREAD_LEN)?
        .paths()
        .all()?
        .iter()
        .filter(|reading| *reading != path.as_bytes());
    let decide = |reading: &Vec<u8>| group.decide(format!("{}{query}", percent_encode(reading, AMBIGUOUS)).as_bytes());
    others.filter_map(decide).find(|line| !line.allows)
}
