//! Short vendor names and their domains. Both spellings are one subject.

use foldhash::HashMap;
use saip_proto::web_bot_auth::DirectoryUrl;
use saip_proto::{Pattern, Subject};

#[derive(Clone, Debug, Default)]
pub struct Vendors {
    domains: HashMap<String, String>,
    /// Each list is sorted.
    short_names: HashMap<String, Vec<String>>,
}

impl Vendors {
    pub fn insert(&mut self, short: String, domain: String) {
        let names = self.short_names.entry(domain.clone()).or_default();
        names.push(short.clone());
        names.sort();
        self.domains.insert(short, domain);
    }

    pub fn knows(&self, short: &str) -> bool {
        self.domains.contains_key(short)
    }

    /// The subject with its vendor as a domain, if it has one.
    pub fn resolve<'a>(&'a self, subject: Subject<'a>) -> Subject<'a> {
        Subject { vendor: self.domains.get(subject.vendor).map_or(subject.vendor, String::as_str), ..subject }
    }

    /// Also spells a directory's URL, or a host with a port, as a request's would be.
    pub fn resolve_pattern(&self, pattern: &Pattern) -> Pattern {
        let fields = self.resolve(pattern.fields());
        let url = match fields.vendor {
            vendor if vendor.contains("://") => vendor.parse::<DirectoryUrl>().ok().filter(|_| !is_root(vendor)),
            vendor if vendor.contains(':') => format!("https://{vendor}").parse().ok(),
            _ => None,
        };
        Pattern::from_fields(Subject {
            vendor: url.map(|url| url.vendor()).as_deref().unwrap_or(fields.vendor),
            ..fields
        })
    }

    /// Every way in which an id can spell this resolved vendor.
    pub fn spellings<'a>(&'a self, vendor: &'a str) -> impl Iterator<Item = &'a str> {
        self.short_names.get(vendor).into_iter().flatten().map(String::as_str).chain([vendor])
    }

    /// How a resolved subject is reported: with the domain, unless it has no type. `acme.co.uk.x`
    /// would be an agent of `acme.co`, so such a subject keeps a short name.
    pub fn name(&self, subject: Subject<'_>) -> String {
        let mut name = String::new();
        self.write_name(subject, &mut name);
        name
    }

    pub(crate) fn write_name(&self, Subject { vendor, kind, instance }: Subject<'_>, into: &mut String) {
        let short = kind.is_empty().then(|| self.short_names.get(vendor)).flatten().map(|names| &*names[0]);
        into.push_str(short.unwrap_or(vendor));
        [kind, instance].into_iter().filter(|field| !field.is_empty()).for_each(|field| into.extend([".", field]));
    }
}

/// `https://host/` is the vendor of a key set at `/?query`, and not the host's own.
fn is_root(url: &str) -> bool {
    url.ends_with('/') && url.matches('/').count() == 3
}

#[cfg(test)]
mod tests {
    use saip_proto::AgentId;

    use super::*;

    #[test]
    fn a_rule_on_a_directory_is_read_as_its_requests_are() {
        let resolve = |text: &str| Vendors::default().resolve_pattern(&text.parse().unwrap()).to_string();
        assert_eq!(resolve("bot.example:443.*.*"), "bot.example.*.*");
        assert_eq!(resolve("https://Bot.example/.well-known/http-message-signatures-directory.*.*"), "bot.example.*.*");
        assert_eq!(resolve("https://bot.example:443/%7Ea/Keys?v=2.*.*"), "https://bot.example/~a/Keys.*.*");
        assert_eq!(resolve("https://bot.example/.*.*"), "https://bot.example/.*.*");
    }

    #[test]
    fn a_reported_name_never_reads_as_another_subject() {
        let mut vendors = Vendors::default();
        vendors.insert("acme".into(), "acme.co.uk".into());
        let resolve = |id| vendors.resolve(AgentId::parse(id).unwrap().subject());
        assert_eq!(vendors.name(resolve("acme.crawler.x")), "acme.co.uk.crawler.x");
        assert_eq!(vendors.name(resolve("acme.agent-7")), "acme.agent-7");
        assert_eq!(vendors.name(resolve("acme")), "acme");
        assert_ne!(resolve("acme.agent-7"), resolve("acme.co.uk.agent-7"));
    }
}
