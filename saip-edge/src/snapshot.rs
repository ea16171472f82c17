//! The configuration snapshot: all that a reload replaces, at once.

use std::sync::Arc;

use saip_limits::clock::Now;
use saip_policy::{ClassLimit, Matches, Origin, Rule, RuleSet, SelectorRule, SelectorRules};
use saip_proto::Subject;

use crate::config::{Config, respelled};

pub struct Snapshot {
    pub verify: saip_verify::internal::Settings,
    pub policy: saip_policy::Settings,
}

impl Snapshot {
    pub fn new(config: &Config, live_rules: Vec<Rule>) -> Self {
        let rules = RuleSet::default();
        let from_file = config
            .rules
            .subjects
            .iter()
            .map(|(pattern, action, mode)| Rule::new(pattern.clone(), *action, Origin::File).with_mode(*mode));
        for rule in from_file.chain(live_rules) {
            // A short vendor may have been given a domain, or another one, since a live rule was made.
            rules.insert(Arc::new(rule.resolved(&config.vendors)));
        }
        let verify = saip_verify::internal::Settings {
            vendors: config.vendors.clone(),
            pinned: config.pinned.clone(),
            stateless: config.stateless,
            crawlers: config.crawlers.clone(),
            asns: config.asns.clone(),
            sequence_window: config.sequence_window,
            windows: config.windows,
            web_bot_auth: config.web_bot_auth.clone(),
            serves_unverified: config.classes.unverified != ClassLimit::Reject,
        };
        let (mode, classes, paths) = (config.mode, config.classes, config.paths.clone());
        Self { verify, policy: saip_policy::Settings { mode, classes, rules, paths, robots: config.robots } }
    }

    /// With the short names that registries have given domains. What the configuration says of a name comes first.
    pub fn with_names(&self, names: &[(String, String)]) -> Self {
        let (mut verify, mut paths, rules) = (self.verify.clone(), self.policy.paths.clone(), RuleSet::default());
        for (short, domain) in names {
            if !verify.vendors.knows(short) && !verify.pinned.names_vendor(short) {
                verify.vendors.insert(short.clone(), domain.clone());
            }
        }
        for pattern in paths.iter_mut().flat_map(|rule| &mut rule.subjects) {
            *pattern = verify.vendors.resolve_pattern(pattern);
        }
        for rule in self.policy.rules.all() {
            rules.insert(Arc::new(rule.resolved(&verify.vendors)));
        }
        Self { verify, policy: saip_policy::Settings { paths, rules, ..self.policy } }
    }

    /// The rule that refuses a subject whatever it proves.
    pub fn block_on(&self, subject: Subject<'_>, now: Now) -> Option<Arc<Rule>> {
        let matches = Matches::of_subject(self.verify.vendors.resolve(subject), &self.policy.rules, now);
        matches.enforced().block_before_proof().cloned()
    }
}

/// The file's rules on selectors, and the live ones. A live rule stays even if its crawler is no longer known.
pub fn selector_rules(config: &Config, live_rules: Vec<SelectorRule>) -> SelectorRules {
    let spelled = |rule: SelectorRule| SelectorRule { selector: respelled(rule.selector, &config.crawlers), ..rule };
    SelectorRules::new(config.rules.selectors.iter().cloned().chain(live_rules.into_iter().map(spelled).map(Arc::new)))
}
