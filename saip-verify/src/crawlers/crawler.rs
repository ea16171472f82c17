//! One crawler, from the configuration or from the catalogue.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use saip_crawlers::Purpose;
use saip_crawlers::catalogue::{self, Entry};
use saip_crawlers::ranges::RangeList;
use saip_proto::AgentId;

use crate::domain::is_within;

/// The vendor in the id of a crawler that has no domain.
const NO_VENDOR: &str = "local";

#[derive(Clone, Debug)]
pub struct Crawler {
    /// As logs and views give it.
    pub name: String,
    /// The name in lower case, by which rules find it.
    pub key: String,
    /// Empty if it is not known.
    pub operator: String,
    /// What its `User-Agent` holds.
    pub token: String,
    /// Its names in a robots.txt, the most specific first.
    pub robots_tokens: Vec<String>,
    pub purpose: Purpose,
    /// Those that its addresses are named under.
    pub domains: Vec<String>,
    /// Its operator's domain, whose keys may sign for it as those of `domains` may.
    pub site: Option<String>,
    /// The hosts of all its operator's directories, whose keys may do so too.
    pub operator_directories: Vec<String>,
    /// The hosts of the directories whose signatures name it.
    pub directories: Vec<String>,
    /// Those of its addresses that need no fetch.
    pub networks: RangeList,
    /// The URLs at which its operator lists its addresses.
    pub lists: Vec<String>,
    /// The id under which patterns match it, if it is enforced.
    pub id: String,
    /// Whether its proof is an ApertoID signature, and not its address.
    pub signs: bool,
    pub is_built_in: bool,
    /// Whether a claim to be it decides a request's class and result.
    pub is_enforced: bool,
}

/// A crawler as an operator defines it.
#[derive(Default)]
pub struct CrawlerSpec {
    pub user_agent: String,
    pub domains: Vec<String>,
    pub ranges: Vec<RangeSource>,
    pub purpose: Option<Purpose>,
    pub id: Option<String>,
    pub signs: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RangeSource {
    Network(IpNet),
    Url(String),
}

impl Crawler {
    /// What the spec leaves unsaid of its name and purpose comes from the catalogue, as do its directories. The
    /// checks of its addresses never do.
    pub fn own(spec: CrawlerSpec) -> Result<Self, String> {
        let CrawlerSpec { user_agent, domains, ranges, purpose, id, signs } = spec;
        let token = user_agent.trim();
        if label(token).is_empty() || (domains.is_empty() && ranges.is_empty() && purpose.is_none()) {
            return Err("a [[crawler]] needs a word in `user_agent`, and at least one of `domains` or `ranges`; \
                one that cannot be confirmed needs a `purpose` instead"
                .into());
        }
        if signs && (domains.is_empty() || !ranges.is_empty()) {
            return Err("with proof = \"apertoid\", a [[crawler]] needs `domains` and takes no `ranges`".into());
        }
        let word = token.trim_matches(|c: char| !c.is_ascii_alphanumeric());
        let has_token = |entry: &&Entry| entry.tokens.iter().any(|known| known.eq_ignore_ascii_case(word));
        let known = catalogue::entries().iter().find(has_token);
        let vendor = domains.first().or(known.map(|entry| &entry.site)).map_or(NO_VENDOR, String::as_str);
        let id = id.unwrap_or_else(|| format!("{vendor}.crawler.{}", label(token)));
        AgentId::parse(&id).map_err(|error| format!("the crawler's `id` is wrong: {error}"))?;
        let (name, (networks, lists)) = (known.map_or(word, |entry| &entry.name), split(ranges));
        Ok(Self {
            name: name.into(),
            key: name.to_ascii_lowercase(),
            operator: known.map(|entry| entry.operator.clone()).unwrap_or_default(),
            token: token.into(),
            robots_tokens: known.map_or_else(|| vec![word.into()], |entry| entry.robots.clone()),
            purpose: purpose.or(known.map(|entry| entry.purpose)).unwrap_or_default(),
            domains,
            site: None,
            operator_directories: known.map(|entry| entry.directories.clone()).unwrap_or_default(),
            directories: known.map(|entry| entry.directories.clone()).unwrap_or_default(),
            networks,
            lists,
            id,
            signs,
            is_built_in: false,
            is_enforced: true,
        })
    }

    pub(super) fn built_in(entry: &Entry, is_enforced: bool) -> Self {
        let (networks, lists) =
            split(entry.ranges.iter().map(|text| text.parse().expect("a test reads the whole catalogue")));
        let of_operator = catalogue::entries().iter().filter(|other| other.operator == entry.operator);
        Self {
            name: entry.name.clone(),
            key: entry.name.to_ascii_lowercase(),
            operator: entry.operator.clone(),
            token: entry.tokens[0].clone(),
            robots_tokens: entry.robots.clone(),
            purpose: entry.purpose,
            domains: entry.domains.clone(),
            site: Some(entry.site.clone()),
            operator_directories: of_operator.flat_map(|other| other.directories.clone()).collect(),
            directories: entry.directories.clone(),
            networks,
            lists,
            id: format!("{}.crawler.{}", entry.domains.first().unwrap_or(&entry.site), label(&entry.name)),
            signs: false,
            is_built_in: true,
            is_enforced,
        }
    }

    pub fn owns(&self, host: &str) -> bool {
        self.domains.iter().any(|domain| is_within(host, domain))
    }

    pub fn has_ranges(&self) -> bool {
        !self.networks.is_empty() || !self.lists.is_empty()
    }

    /// Whether reverse DNS is one of its checks.
    pub fn has_host_names(&self) -> bool {
        !self.signs && !self.domains.is_empty()
    }
}

impl FromStr for RangeSource {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Ok(network) = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)) {
            return Ok(Self::Network(network));
        }
        match url::Url::parse(text) {
            Ok(url) if url.scheme() == "https" && url.username().is_empty() && url.password().is_none() => {
                Ok(Self::Url(url.into()))
            }
            _ if text.contains("://") => Err("a list's URL begins with https://, and has no user or password".into()),
            _ => Err(format!("{text:?} is not a network; write one like 10.0.0.0/8 or 192.0.2.7")),
        }
    }
}

/// The words of a text, as one label of an id.
fn label(text: &str) -> String {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("-").to_ascii_lowercase()
}

fn split(sources: impl IntoIterator<Item = RangeSource>) -> (RangeList, Vec<String>) {
    let (mut networks, mut lists) = (Vec::new(), Vec::new());
    for source in sources {
        match source {
            RangeSource::Network(network) => networks.push(network),
            RangeSource::Url(url) => lists.push(url),
        }
    }
    (RangeList::of(networks), lists)
}
