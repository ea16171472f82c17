//! The configuration snapshot: all that a reload replaces, at once.

use std::borrow::Borrow;
use std::sync::Arc;

use saip_limits::clock::Now;
use saip_policy::{ClassLimit, Matches, Origin, Rule, RuleSet};
use saip_proto::Subject;

use crate::config::Config;

pub struct Snapshot {
    pub verify: saip_verify::internal::Settings,
    pub policy: saip_policy::Settings,
}

impl Snapshot {
    /// `names` are those of [`Self::with_names`].
    pub fn new(config: &Config, live_rules: Vec<Rule>, names: &[(String, String)]) -> Self {
        let verify = saip_verify::internal::Settings {
            vendors: config.vendors.clone(),
            pinned: config.pinned.clone(),
            stateless: config.stateless,
            crawlers: config.crawlers.clone(),
            asns: config.asns.clone(),
            sequence_window: config.sequence_window,
            windows: config.windows,
            web_bot_auth: config.web_bot_auth.clone(),
            attesters: config.attesters.clone(),
            serves_unverified: config.classes.unverified != ClassLimit::Reject,
        };
        let (mode, classes, paths) = (config.mode, config.classes, config.paths.clone());
        let policy = saip_policy::Settings { mode, classes, rules: RuleSet::default(), paths, robots: config.robots };
        let from_file = config.rules.subjects.iter();
        let from_file =
            from_file.map(|(pattern, action, mode)| Rule::new(pattern.clone(), *action, Origin::File).with_mode(*mode));
        Self { verify, policy }.completed(names, from_file.chain(live_rules))
    }

    /// With the short names that registries have given domains. What the configuration says of a name comes first.
    pub fn with_names(&self, names: &[(String, String)]) -> Self {
        self.without_rules().completed(names, self.policy.rules.all())
    }

    /// The same, with other live rules.
    pub fn with_live_rules(&self, live_rules: Vec<Rule>, names: &[(String, String)]) -> Self {
        let from_file = self.policy.rules.all().into_iter().filter(|rule| rule.origin == Origin::File);
        self.without_rules().completed(names, from_file.chain(live_rules.into_iter().map(Arc::new)))
    }

    fn without_rules(&self) -> Self {
        let policy =
            saip_policy::Settings { paths: self.policy.paths.clone(), rules: RuleSet::default(), ..self.policy };
        Self { verify: self.verify.clone(), policy }
    }

    fn completed(mut self, names: &[(String, String)], rules: impl IntoIterator<Item: Borrow<Rule>>) -> Self {
        let Self { verify, policy } = &mut self;
        for (short, domain) in names {
            if !verify.vendors.knows(short) && !verify.pinned.names_vendor(short) {
                verify.vendors.insert(short.clone(), domain.clone());
            }
        }
        for pattern in policy.paths.iter_mut().flat_map(|rule| &mut rule.subjects) {
            *pattern = verify.vendors.resolve_pattern(pattern);
        }
        for rule in rules {
            // A short vendor may have been given a domain, or another one, since a live rule was made.
            policy.rules.insert(Arc::new(rule.borrow().resolved(&verify.vendors)));
        }
        self
    }

    /// The rule that refuses a subject whatever it proves.
    pub fn block_on(&self, subject: Subject<'_>, now: Now) -> Option<Arc<Rule>> {
        let matches = Matches::of_subject(self.verify.vendors.resolve(subject), &self.policy.rules, now);
        matches.enforced().block_before_proof().cloned()
    }
}
