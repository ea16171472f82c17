//! All the crawlers that a site knows, and which of them a request claims to be.

use std::sync::Arc;

use foldhash::HashMap;
use http::{HeaderMap, header};
use saip_crawlers::catalogue::{self, Entry, Matcher};
use serde::Deserialize;

use super::crawler::Crawler;

/// What the built-in catalogue is used for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CatalogueMode {
    /// Its crawlers are named and checked, and keep the class and the result of anonymous traffic.
    #[default]
    Name,
    Enforce,
    Off,
}

pub struct Crawlers {
    /// The operator's own come first.
    all: Vec<Arc<Crawler>>,
    matcher: Matcher,
    by_directory: HashMap<String, Arc<Crawler>>,
    pub mode: CatalogueMode,
}

impl Default for Crawlers {
    fn default() -> Self {
        Self::new(Vec::new(), CatalogueMode::Off)
    }
}

impl Crawlers {
    pub fn new(own: Vec<Crawler>, mode: CatalogueMode) -> Self {
        let marks: Vec<_> = own.iter().map(|crawler| crawler.token.to_ascii_lowercase()).collect();
        let is_taken = |token: &String| marks.iter().any(|mark| token.to_ascii_lowercase().contains(mark));
        // An entry whose every token holds one of the operator's could never be claimed.
        let is_replaced =
            |entry: &Entry| own.iter().any(|it| it.name == entry.name) || entry.tokens.iter().all(is_taken);
        let entries = if mode == CatalogueMode::Off { &[] } else { catalogue::entries() };
        let entries: Vec<_> = entries.iter().filter(|entry| !is_replaced(entry)).collect();
        let matcher = Matcher::new(&Vec::from_iter(marks.iter().map(String::as_str)), &entries);
        let built_in = entries.iter().map(|entry| Crawler::built_in(entry, mode == CatalogueMode::Enforce));
        let all = Vec::from_iter(own.into_iter().chain(built_in).map(Arc::new));
        let links = all.iter().rev().flat_map(|it| it.directories.iter().map(move |host| (host.clone(), it.clone())));
        Self { by_directory: links.collect(), all, matcher, mode }
    }

    pub fn all(&self) -> &[Arc<Crawler>] {
        &self.all
    }

    /// By its name or its token, in any case.
    pub fn named(&self, name: &str) -> Option<&Arc<Crawler>> {
        let by_name = self.all.iter().find(|crawler| crawler.name.eq_ignore_ascii_case(name));
        by_name.or_else(|| self.all.iter().find(|crawler| crawler.token.eq_ignore_ascii_case(name)))
    }

    pub fn in_user_agent(&self, user_agent: &[u8]) -> Option<&Arc<Crawler>> {
        self.matcher.find(user_agent).map(|place| &self.all[place])
    }

    /// The crawler that signs with the directory of this host.
    pub(crate) fn of_directory(&self, host: &str) -> Option<&Arc<Crawler>> {
        self.by_directory.get(host)
    }

    /// Of several `User-Agent` headers, the first that names one of the operator's own counts, or else the first
    /// that names any.
    pub fn claimed(&self, headers: &HeaderMap) -> Option<&Arc<Crawler>> {
        if self.all.is_empty() {
            return None;
        }
        let named = headers.get_all(header::USER_AGENT).iter().filter_map(|sent| self.in_user_agent(sent.as_bytes()));
        named.min_by_key(|crawler| crawler.is_built_in)
    }
}

#[cfg(test)]
mod tests {
    use saip_crawlers::Purpose;
    use saip_proto::AgentId;

    use super::*;
    use crate::crawlers::CrawlerSpec;

    fn with_own(user_agent: &str) -> Crawlers {
        let spec =
            CrawlerSpec { user_agent: user_agent.into(), domains: vec!["a.example".into()], ..Default::default() };
        Crawlers::new(vec![Crawler::own(spec).unwrap()], CatalogueMode::Name)
    }

    #[test]
    fn every_built_in_crawler_has_an_id_of_its_own() {
        let crawlers = Crawlers::new(Vec::new(), CatalogueMode::Enforce);
        let ids: foldhash::HashSet<_> = crawlers.all().iter().map(|it| AgentId::parse(&it.id).unwrap()).collect();
        assert_eq!(ids.len(), catalogue::entries().len());
        assert_eq!(crawlers.named("gptbot").unwrap().id, "openai.com.crawler.gptbot");
    }

    #[test]
    fn an_operators_entry_keeps_the_name_and_purpose_of_the_one_that_it_replaces_and_none_of_its_checks() {
        for token in ["gptbot", "GPTBot/"] {
            let crawlers = with_own(token);
            let named: Vec<_> = crawlers.all().iter().filter(|crawler| crawler.name == "GPTBot").collect();
            let [crawler] = named[..] else { panic!("{named:?}") };
            assert_eq!(
                (crawler.purpose, crawler.is_enforced, crawler.has_ranges()),
                (Purpose::AiTraining, true, false)
            );
            assert_eq!(crawler.id, "a.example.crawler.gptbot");
        }
    }

    #[test]
    fn a_built_in_name_in_an_earlier_header_does_not_hide_an_operators_crawler() {
        let headers =
            HeaderMap::from_iter(["GPTBot", "OwnBot"].map(|sent| (header::USER_AGENT, sent.parse().unwrap())));
        assert_eq!(with_own("OwnBot").claimed(&headers).unwrap().name, "OwnBot");
        assert_eq!(with_own("OtherBot").claimed(&headers).unwrap().name, "GPTBot");
    }
}
