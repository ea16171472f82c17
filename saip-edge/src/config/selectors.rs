//! Holds a rule's selector to what the configuration knows, so that no rule is taken that can never match.

use saip_policy::{Action, CrawlerName, Selector, SelectorRule};
use saip_verify::internal::{CatalogueMode, Crawler, Crawlers};

use super::error::nearest;

/// The selector with its crawler's own name. The error says why it could match no request.
pub fn resolve_selector(selector: Selector, crawlers: &Crawlers, has_asns: bool) -> Result<Selector, String> {
    match &selector {
        Selector::Crawler(CrawlerName(name)) => crawlers.named(name).map(|it| selector_of(it)).ok_or_else(|| {
            let likely = nearest(name, crawlers.all().iter().map(|crawler| crawler.name.as_str()));
            let hint = match (crawlers.mode, likely) {
                (CatalogueMode::Off, _) => "crawlers.catalogue is \"off\"".into(),
                _ if name.to_ascii_lowercase().ends_with("-extended") => {
                    "that is a word for robots.txt only, and no request carries it".into()
                }
                (_, Some(likely)) => format!("did you mean `{likely}`? `saip-edge crawlers` lists the names"),
                (_, None) => "`saip-edge crawlers` lists the names".into(),
            };
            format!("no crawler is named `{name}`; {hint}, and `user-agent:TEXT` picks any other bot")
        }),
        Selector::Purpose(purpose) if crawlers.all().iter().all(|crawler| crawler.purpose != *purpose) => {
            Err(format!("no crawler has the purpose `{purpose}`, since crawlers.catalogue is \"off\""))
        }
        Selector::Asn(_) if !has_asns => {
            Err("a rule on an AS number needs `asn_file`, a database such as GeoLite2-ASN.mmdb".into())
        }
        _ => Ok(selector),
    }
}

/// A stored selector is in lower case. This gives its crawler's name back its capitals, if that is known.
pub fn respelled(selector: Selector, crawlers: &Crawlers) -> Selector {
    resolve_selector(selector.clone(), crawlers, true).ok().filter(|known| *known == selector).unwrap_or(selector)
}

pub fn selector_of(crawler: &Crawler) -> Selector {
    Selector::Crawler(CrawlerName(crawler.name.as_str().into()))
}

/// A way in which a rule that can match may still not do what was meant.
pub fn selector_warning(rule: &SelectorRule, crawlers: &Crawlers) -> Option<String> {
    match (&rule.selector, rule.action) {
        (Selector::Crawler(CrawlerName(name)), Action::Allow) => {
            let has_check = crawlers.named(name).is_some_and(|it| it.has_ranges() || !it.domains.is_empty());
            (!has_check).then(|| {
                format!(
                    "an allow holds only for a confirmed crawler, and {name} has no ranges or domains to confirm it by"
                )
            })
        }
        (Selector::UserAgent(text), _) if text.contains(['*', '|', '^', '$', '\\']) => {
            Some(format!("`{text}` is looked for as it stands; it is no wildcard or regular expression"))
        }
        _ => None,
    }
}
