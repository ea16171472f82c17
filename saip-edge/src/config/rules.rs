//! The `[[rule]]` entries.

use std::sync::Arc;

use saip_policy::{Access, Action, ActionSpec, Mode, NetworkRule, Origin, SelectorRule, Target, Verb};
use saip_proto::Pattern;
use saip_verify::internal::{Crawlers, Pinned, Vendors};
use toml::Spanned;

use super::error::{Checked, Source};
use super::file;
use super::selectors::{crawler_warning, resolve_selector, selector_warning};
use super::subject_warning::subject_warning;

#[derive(Default)]
pub struct Rules {
    pub subjects: Vec<(Pattern, Action, Mode)>,
    pub networks: Vec<NetworkRule>,
    pub selectors: Vec<Arc<SelectorRule>>,
}

/// What the rest of the file says of the names that rules use.
pub struct Names<'a> {
    pub vendors: &'a Vendors,
    pub pinned: &'a Pinned,
    pub crawlers: &'a Crawlers,
    pub has_asns: bool,
}

impl Rules {
    pub(super) fn check(entries: Vec<Spanned<file::Rule>>, names: &Names<'_>, source: &Source) -> Checked<Self> {
        let mut rules = Self::default();
        for entry in entries {
            let wrong = |cause| source.error(entry.span(), cause);
            let spec = action(entry.get_ref()).map_err(wrong)?;
            for subject in &entry.get_ref().subject {
                let warning = rules.add(subject.0.clone(), &spec, names).map_err(wrong)?;
                warning.into_iter().for_each(|warning| source.warn(entry.span(), warning));
            }
        }
        Ok(rules)
    }

    pub fn add_network(&mut self, network: ipnet::IpNet, access: Access) {
        self.networks.push(NetworkRule { network, access, is_live: false, expires_ms: None });
    }

    /// Gives a warning if the rule is probably not what was meant.
    fn add(&mut self, target: Target, spec: &ActionSpec, names: &Names<'_>) -> Result<Option<String>, String> {
        match target.under(spec.action) {
            Target::Network(network) => {
                self.add_network(network, Access::of(spec)?);
                Ok(None)
            }
            Target::Selector(selector) => {
                let selector = resolve_selector(selector, names.crawlers, names.has_asns)?;
                let rule = Arc::new(SelectorRule::from_spec(selector, spec, Origin::File)?);
                self.selectors.push(rule.clone());
                Ok(selector_warning(&rule, names.crawlers))
            }
            Target::Subject(typed) => {
                let pattern = names.vendors.resolve_pattern(&typed);
                let general = subject_warning(&typed, names.vendors, names.pinned);
                let warning = crawler_warning(&pattern, names.crawlers, general);
                self.subjects.push((pattern, spec.check_for_identity()?, spec.mode));
                Ok(warning)
            }
        }
    }
}

fn action(rule: &file::Rule) -> Result<ActionSpec, String> {
    let file::Rule { action, burst, per, class, mode, unlimited, .. } = *rule;
    if action == Verb::Revoke {
        return Err("a revocation is made with `saip-edge revoke`; in the file, write action = \"block\"".into());
    }
    if rule.subject.is_empty() {
        return Err("`subject` is empty; name one, or remove the rule".into());
    }
    let (rate, burst) =
        (rule.rate.map(|limit| limit.0.rate.to_string()), burst.or(rule.rate.map(|limit| limit.0.burst)));
    Ok(ActionSpec { action, rate, burst, per, class, mode, unlimited })
}
