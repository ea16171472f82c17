//! The rules on selectors, indexed so that a request's cost does not grow with their number.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use aho_corasick::AhoCorasick;
use foldhash::HashMap;
use http::header;
use saip_crawlers::Purpose;
use saip_limits::clock::Now;
use saip_verify::internal::{Asns, Crawler, Request};

use crate::prefix_map::PrefixMap;
use crate::rule::{Action, ActionSpec, Mode, Origin};
use crate::selector::Selector;

#[derive(Clone, Debug)]
pub struct SelectorRule {
    pub selector: Selector,
    pub action: Action,
    pub mode: Mode,
    pub origin: Origin,
    /// The selector as it is stored, which also names its buckets.
    pub stored: Box<str>,
}

type Rules = Vec<Arc<SelectorRule>>;

#[derive(Default)]
pub struct SelectorRules {
    all: Rules,
    /// By their names in lower case.
    crawlers: HashMap<String, Rules>,
    purposes: [Rules; Purpose::ALL.len()],
    asns: HashMap<u32, Rules>,
    networks: PrefixMap<Arc<SelectorRule>>,
    /// The texts, and the rules on each.
    user_agents: Option<(AhoCorasick, Vec<Rules>)>,
}

impl SelectorRule {
    pub fn from_spec(selector: Selector, spec: &ActionSpec, origin: Origin) -> Result<Self, String> {
        let action = spec.check()?;
        match (&selector, action, spec.unlimited) {
            (Selector::UserAgent(_), Action::Allow, _) => {
                Err("anyone can send any User-Agent, so it cannot be allowed; \
                allow a crawler that can be confirmed, or an address"
                    .into())
            }
            (Selector::Asn(_), Action::Allow, false) => {
                Err("an allow on an AS number only exempts it from rates, so it needs `unlimited`".into())
            }
            (Selector::Crawler(_) | Selector::Purpose(_), _, true) => Err(ActionSpec::ONLY_ADDRESSES.into()),
            (Selector::Network(_), ..) if !matches!(action, Action::Throttle(..)) => {
                Err("an address can only be blocked or allowed, or given a throttle".into())
            }
            _ => Ok(Self { stored: selector.stored().into(), selector, action, mode: spec.mode, origin }),
        }
    }

    pub fn spec(&self) -> ActionSpec {
        let unlimited = matches!((&self.selector, self.action), (Selector::Asn(_), Action::Allow));
        ActionSpec { unlimited, ..self.action.spec().with_mode(self.mode) }
    }
}

/// Its action, with what a command has said of it.
impl fmt::Display for SelectorRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.action, self.spec().remarks())
    }
}

impl SelectorRules {
    pub fn new(all: impl IntoIterator<Item = Arc<SelectorRule>>) -> Self {
        let (mut index, mut texts) = (Self::default(), BTreeMap::<_, Rules>::new());
        for rule in all {
            match &rule.selector {
                Selector::Crawler(name) => index.crawlers.entry(name.key()).or_default().push(rule.clone()),
                Selector::Purpose(purpose) => index.purposes[*purpose as usize].push(rule.clone()),
                Selector::UserAgent(text) => texts.entry(text.to_string()).or_default().push(rule.clone()),
                Selector::Asn(number) => index.asns.entry(*number).or_default().push(rule.clone()),
                Selector::Network(network) => index.networks.insert(*network, rule.clone()),
            }
            index.all.push(rule);
        }
        if !texts.is_empty() {
            let matcher = AhoCorasick::builder().ascii_case_insensitive(true).build(texts.keys());
            index.user_agents =
                Some((matcher.expect("it takes gigabytes of text to fail"), texts.into_values().collect()));
        }
        index
    }

    pub fn all(&self) -> &[Arc<SelectorRule>] {
        &self.all
    }

    /// The rules in force that pick a request, each once. Those that are only observed are included.
    pub(crate) fn matching<'a>(
        &'a self,
        request: &Request<'_>,
        crawler: Option<&Crawler>,
        asns: Option<&Asns>,
        now: Now,
    ) -> Vec<&'a Arc<SelectorRule>> {
        let mut rules = Vec::from_iter(self.networks.containing(request.client));
        if let Some(number) = asns.filter(|_| !self.asns.is_empty()).and_then(|asns| asns.of(request.client)) {
            rules.extend(self.asns.get(&number).into_iter().flatten());
        }
        if let Some((matcher, by_text)) = &self.user_agents {
            let sent = request.headers.get_all(header::USER_AGENT).iter();
            let mut places = foldhash::HashSet::default();
            for found in sent.flat_map(|sent| matcher.find_overlapping_iter(sent.as_bytes())) {
                if places.insert(found.pattern()) {
                    rules.extend(&by_text[found.pattern()]);
                }
            }
        }
        if let Some(crawler) = crawler {
            rules.extend(&self.purposes[crawler.purpose as usize]);
            rules.extend(self.crawlers.get(&crawler.key).into_iter().flatten());
        }
        rules.retain(|rule| rule.origin.is_in_force(now));
        rules
    }
}
