//! The `[[crawler]]` entries of the configuration: agents that claim an identity by `User-Agent` alone.

use http::{HeaderMap, header};
use memchr::memmem;
use saip_proto::AgentId;

use crate::domain::is_within;

#[derive(Clone, Debug)]
pub struct Crawler {
    /// What its `User-Agent` holds, in lower case.
    pub mark: String,
    /// Those that its addresses are named under.
    pub domains: Vec<String>,
    /// The id under which it is reported and ruled.
    pub id: String,
    /// Whether its proof is an ApertoID signature, and not its address.
    pub signs: bool,
}

impl Crawler {
    /// One that is confirmed by reverse DNS. Without an `id` it is named after its first domain and its `user_agent`.
    pub fn new(user_agent: &str, domains: Vec<String>, id: Option<String>) -> Result<Self, String> {
        let mark = user_agent.trim().to_ascii_lowercase();
        let label: Vec<_> = mark.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
        let Some(domain) = domains.first().filter(|_| !label.is_empty()) else {
            return Err("a [[crawler]] needs a word in `user_agent`, and at least one of `domains`".into());
        };
        let id = id.unwrap_or_else(|| format!("{domain}.crawler.{}", label.join("-")));
        AgentId::parse(&id).map_err(|error| format!("the crawler's `id` is wrong: {error}"))?;
        Ok(Self { mark, domains, id, signs: false })
    }

    /// The first of `crawlers` that a request claims to be.
    pub fn claimed<'a>(crawlers: &'a [Self], headers: &HeaderMap) -> Option<&'a Self> {
        if crawlers.is_empty() {
            return None;
        }
        headers.get_all(header::USER_AGENT).iter().find_map(|sent| {
            let sent = sent.as_bytes().to_ascii_lowercase();
            crawlers.iter().find(|crawler| memmem::find(&sent, crawler.mark.as_bytes()).is_some())
        })
    }

    pub fn owns(&self, host: &str) -> bool {
        self.domains.iter().any(|domain| is_within(host, domain))
    }
}
