//! Catches an id or a pattern whose vendor is not the domain that was meant.

use saip_proto::{Pattern, Subject};

/// Many ordinary words are top-level domains too. These are seldom anything else.
const COMMON_ENDINGS: [&str; 4] = ["com", "net", "org", "example"];
const PRIVATE_ENDINGS: [&str; 7] = [".internal", ".test", ".local", ".localhost", ".lan", ".corp", ".home"];

/// The domain that was probably meant, such as `acme.co.uk` in `acme.co.uk.crawler`, whose vendor is `acme.co`.
#[derive(Debug, PartialEq, Eq)]
pub struct MisplacedDomain {
    pub domain: String,
    /// The one label that follows it, if there is one.
    pub rest: Option<String>,
}

impl MisplacedDomain {
    pub fn in_subject(subject: Subject<'_>) -> Option<Self> {
        let vendor = subject.vendor.strip_prefix("https://").unwrap_or(subject.vendor);
        let labels: Vec<_> = [subject.kind, subject.instance].into_iter().filter(|label| !label.is_empty()).collect();
        let own_ending = suffix(vendor).filter(|_| vendor.contains('.'));
        (1..=labels.len()).rev().find_map(|taken| {
            let (domain, last) = (format!("{vendor}.{}", labels[..taken].join(".")), labels[taken - 1]);
            let (ending, is_country) = (suffix(&domain)?, last.len() == 2);
            let is_likely = match own_ending {
                _ if COMMON_ENDINGS.contains(&last) || ending.contains('.') => true,
                // `crawl.bot.acme.io`, since `bot` is a top-level domain.
                Some(own) => is_country && own.len() > 2 && !own.contains('.') && !COMMON_ENDINGS.contains(&own),
                None if vendor == Pattern::ANY => is_country || taken == 2,
                None => vendor.contains('.') || (is_country && taken == 1),
            };
            (is_likely && !vendor.contains([':', '/']) && !labels[..taken].contains(&Pattern::ANY))
                .then(|| Self { domain, rest: labels.get(taken).map(|label| label.to_string()) })
        })
    }

    /// Whether its ending leaves little doubt.
    pub fn has_common_ending(&self) -> bool {
        self.domain.rsplit('.').next().is_some_and(|ending| COMMON_ENDINGS.contains(&ending))
    }
}

/// Whether anyone can own this name, in the public DNS or under an ending that is usual in a private one.
pub fn can_be_owned(name: &str) -> bool {
    suffix(name).map_or_else(|| PRIVATE_ENDINGS.iter().any(|ending| name.ends_with(ending)), |ending| ending != name)
}

/// The public suffix of a name, if it has a known one.
fn suffix(name: &str) -> Option<&str> {
    let ending = psl::suffix_str(name)?;
    (COMMON_ENDINGS.contains(&ending) || psl::suffix(name.as_bytes())?.is_known()).then_some(ending)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_domain_that_runs_past_the_vendor_is_found() {
        for (text, domain, rest) in [
            ("acme.co.uk.crawler", "acme.co.uk", Some("crawler")),
            ("acme.com.au.*", "acme.com.au", Some("*")),
            ("acme.github.io.crawler", "acme.github.io", Some("crawler")),
            ("acme.com.crawler", "acme.com", Some("crawler")),
            ("acme.de.crawler", "acme.de", Some("crawler")),
            ("bots.acme.dev.crawler", "bots.acme.dev", Some("crawler")),
            ("www.acme.co.uk", "www.acme.co.uk", None),
            ("https://acme.com.*", "acme.com", Some("*")),
            ("crawl.bot.acme.io", "crawl.bot.acme.io", None),
            ("*.acme.de", "*.acme.de", None),
            ("*.acme.example", "*.acme.example", None),
        ] {
            let expected = MisplacedDomain { domain: domain.into(), rest: rest.map(String::from) };
            assert_eq!(MisplacedDomain::in_subject(Subject::split(text)), Some(expected));
        }
    }

    #[test]
    fn an_ordinary_id_is_left_alone_even_if_its_words_are_top_level_domains() {
        for text in [
            "acme.co.uk.crawler.nyc-042",
            "acme.example.search.one",
            "acme.com.crawler.de",
            "acme.app.prod",
            "acme.crawler.us",
            "*.crawler.nyc-042",
            "acme.example.*.*",
            "backup-001",
        ] {
            assert_eq!(MisplacedDomain::in_subject(Subject::split(text)), None, "{text}");
        }
    }
}
