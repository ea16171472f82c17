//! Holds a rule's selector to what the configuration knows, so that no rule is taken that can never match.

use std::sync::Arc;

use saip_crawlers::Purpose;
use saip_policy::{Action, CrawlerName, Selector, SelectorRule};
use saip_proto::{Pattern, Subject};
use saip_verify::internal::{CatalogueMode, Crawler, Crawlers};

use super::wording::nearest;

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

/// A warning if a pattern was probably meant for crawlers that it does not match. Otherwise `general` stands.
pub fn crawler_warning(pattern: &Pattern, crawlers: &Crawlers, general: Option<String>) -> Option<String> {
    let (typed, fields) = (pattern.to_string(), pattern.fields());
    if general.is_none() {
        let is_meant = |it: &&Arc<Crawler>| {
            it.site.as_deref() == Some(fields.vendor)
                || (it.id.starts_with(fields.vendor) && pattern.matches(Subject::split(&it.id)))
        };
        let missed =
            crawlers.all().iter().filter(|it| !it.is_enforced && fields.vendor != Pattern::ANY).find(is_meant)?;
        return Some(format!(
            "`{pattern}` matches only signed agents, since the catalogue is not enforced; for a crawler, write one like `crawler:{}`",
            missed.name
        ));
    }
    let of_operator = crawlers.all().iter().find(|crawler| crawler.operator.eq_ignore_ascii_case(&typed));
    let likely = || nearest(&typed, crawlers.all().iter().map(|crawler| crawler.name.as_str()));
    let advice = match (crawlers.named(&typed), typed.parse::<Purpose>()) {
        (Some(crawler), _) => format!("for the crawler, write `crawler:{}`", crawler.name),
        _ if !fields.instance.is_empty() => return general,
        (_, Ok(purpose)) => format!("for the purpose, write `purpose:{purpose}`"),
        _ if let Ok(number) = typed.strip_prefix("as").unwrap_or(&typed).parse::<u32>() => {
            format!("for the autonomous system, write `asn:{number}`")
        }
        _ if of_operator.is_some() => format!("`saip-edge crawlers {typed}` lists that operator's crawlers"),
        _ => {
            let likely = likely().map(|name| format!("`crawler:{name}`, or ")).unwrap_or_default();
            return general
                .map(|general| format!("{general}. For a bot that does not sign, write {likely}`user-agent:{typed}`"));
        }
    };
    Some(format!("`{pattern}` is read as a vendor; {advice}"))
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
        (Selector::UserAgent(text), _) => text_warning(text),
        _ => None,
    }
}

/// A warning if a text that is looked for in the `User-Agent` was probably written as something else.
pub fn text_warning(text: &str) -> Option<String> {
    let cause = match text {
        _ if text.contains(['*', '|', '^', '$', '\\', '?']) || (text.contains('[') && text.starts_with(['[', '~'])) => {
            "it is no wildcard or regular expression"
        }
        _ if text.starts_with(['"', '\'']) => "its quotes are part of it",
        _ if text.contains(',') && !text.contains('(') => "it is no list",
        _ if !text.is_ascii() => "it has a character that is not ASCII",
        _ => return None,
    };
    Some(format!("`{text}` is looked for as it stands; {cause}"))
}
