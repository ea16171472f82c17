//! The `[[crawler]]` entries of the configuration: agents that claim an identity by `User-Agent` alone.

use http::{HeaderMap, header};
use memchr::memmem;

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
